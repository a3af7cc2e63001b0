site_name: jhmm
theme: readthedocs
plugins:
  - search
  - cyclopts
  - mkdocstrings:
      handlers:
        python:
          options:
            show_if_no_docstring: true
            show_source: false
            docstring_options:
              returns_multiple_items: false # Otherwise each line of a Returns section is a value of its own.
            # The estimators get these from classes that are not public.
            inherited_members: [fit, partial_fit, score, score_samples, predict, predict_proba, decode, filter, forecast, sample,
              aic, bic, get_stationary_distribution, monitor_, emissions_, get_params, set_params]
            # The members that only jhmm's own modules are to use. tests/surface.py reads this too.
            filters:
              - "!^_"
              - "!^(facts|require_units|require_words|batch_scores|active_pdfs|reference_pdfs|narrowed|edges|windows|of|of_gaussians)$"
              - "!^(shared_by|batch_size|threads|large_batches|is_gaussian|kept_bytes|pack|layout_for|searches_within_beam|prunes|add_pruned|two_way|without_tables|within|schedule|forward|backward|with_slots|lookup|distances|samples|wanted_pdfs|view)$"
              - "!^(digests?|lacking|why_missing|extended|with_graphemes|numbers|weighted_as|with_positions|of_units|renamed|with_counts|stressed_lines|rewritten|link_margins|followers|copies|listed|advance)$"
              - "!^(adopt|corpus_front_end|lexicon_for|weights_for|with_weights|unadapted|overriding_class|require_gaussian|require_acoustic_scores|needs_preparing|rivals_needed|backoffs)$"
              - "!^(adapts_mixtures|adds_to|by_gender|can_grow|check_continues|criterion_name|learns_pronunciations)$"
              - "!^(lda|markov_graphs|plain_ml|competition|rule|ties|before_refit)$"
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - Tutorials:
      - aligning.md
      - your-corpus.md
      - arrays.md
      - series.md
      - new-criterion.md
  - How-to guides:
      - large-vocabulary.md
      - lattice-training.md
      - adaptation.md
      - long-recordings.md
      - python.md
      - devices.md
      - exchange.md
      - coming-from.md
      - experiments.md
  - Explanations:
      - training.md
      - criteria.md
      - equations.md
      - english-model.md
      - design.md
  - Reference:
      - command-line.md
      - corpora.md
      - audio.md
      - text.md
      - scoring.md
      - lattice-files.md
      - files.md
      - limits.md
      - reference/commands.md
      - reference/api.md
  - Measurements:
      - results.md
      - performance.md
      - papers/index.md
  - Developing:
      - contributing.md
