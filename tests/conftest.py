import gc
import os
import time
from pathlib import Path

import hypothesis
import jax
import pytest

jax.config.update("jax_num_cpu_devices", 8)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Small cases spend their time compiling. The tests on real speech run in processes of their own.
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
# XLA's older code generator compiles faster. Later releases have removed it, and abort on its flag.
OLD_GENERATOR = "--xla_cpu_use_fusion_emitters=false " if jax.__version_info__ < (0, 11) else ""
os.environ["XLA_FLAGS"] = f"{OLD_GENERATOR}--xla_cpu_parallel_codegen_split_count=1"
gc.set_threshold(100_000, 50, 100)  # Tracing makes many objects, and few of them are garbage.
hypothesis.settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
hypothesis.settings.load_profile("quick")
MAPPINGS = Path("/proc/self/maps")

# What `make test` leaves to `make test-slow`: folders, files and single tests, from this folder. They start
# in this order. The longest come first, so that no core works alone at the end.
SLOW = (
    # Experiment scripts, real corpora, notebooks and the manual
    "experiments/test_scripts.py",
    "real_speech/",
    "test_notebooks.py",
    "test_manual.py",
    "experiments/test_harness.py::test_the_real_corpora_are_read_whole",
    "experiments/test_harness.py::test_librispeech_is_read_whole_and_for_phones_without_unknown_words",
    # Tests that start JAX in other processes
    "cli/test_processes.py",
    "cli/test_demo.py",
    "cli/test_lost_files.py",
    "adaptation/test_threads.py",
    # Recipes of several stages, and long recordings
    "training/test_plans.py",
    "training/test_long_recordings.py",
    "training/test_resuming.py",
    "speakers/test_speakers.py",
    "training/test_criteria.py",
    "cli/test_long_commands.py",
    "lattices/test_lattices.py",
    "cli/test_adaptation.py",
    "cli/test_new_words.py",
    "recognition/test_typed_text.py::test_the_audio_chooses_among_readings_and_tokens_stay_as_typed",
    "training/test_released_runs.py",
    "alignment/test_long_alignment.py",
    "cli/test_large_vocabulary.py",
    "training/test_word_models.py",
    "backends/test_dense_passes.py",
    "recognition/test_recordings.py",
    "recognition/test_backend_choice.py",
    "recognition/test_emission_models.py",
    "training/test_termination.py",
    "training/test_ergodic.py",
    "training/test_sample_rate.py",
    # Closer looks at what the contract suite and other quick tests also run, and that compile for long
    "backends/test_associative.py",
    "criteria/test_score_weighting.py",
    "training/test_emission_modules.py",
    "alignment/test_state_paths.py",
    "adaptation/test_estimators.py",
    "criteria/test_mce.py",
    "alignment/test_poor_fits.py",
    "criteria/test_mars.py",
    "training/test_devices.py::test_every_step_lowers_for_accelerators_and_traces_in_shard_map",
    "training/test_fit.py::test_compilations_do_not_grow_with_the_number_of_lengths",
    "cache/test_cache.py::test_compiled_code_that_was_cut_short_is_replaced_without_a_warning",
    "recognition/test_tuning.py::test_lattices_lead_far_from_the_start_to_weights_that_exact_search_confirms",
    "cli/test_commands.py::test_markov_graphs_train_on_a_given_segmentation_and_are_drawn",
    "cli/test_commands.py::test_other_units_need_no_lexicon",
    "cli/test_commands.py::test_a_model_is_imported_trained_on_feature_files_and_taken_back",
    "model/test_markov_graphs.py::test_graphs_learn_which_component_follows_which",
    "io/test_exchange.py::test_a_model_scores_sentences_alike_after_going_there_and_back",
)


def pytest_configure():
    """An entry that names nothing would put its tests among the quick ones in silence."""
    for entry in SLOW:
        file, _, test = entry.partition("::")
        path = Path(__file__).parent / file
        if not path.exists() or (test and f"def {test}(" not in path.read_text(encoding="utf-8")):
            raise pytest.UsageError(f"There is no tests/{entry}. Update SLOW in tests/conftest.py.")


def pytest_report_header():
    return f"jax: {jax.__version__}"


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    def first_entry(name):
        return next(
            (place for place, entry in enumerate(SLOW) if name.startswith(f"tests/{entry}")), len(SLOW)
        )

    for item in items:
        if first_entry(item.nodeid) < len(SLOW):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: first_entry(item.nodeid.partition("::")[0]))


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the tests out of the user's cache, and let those of one run share compiled code."""
    from jhmm.cli.inputs import start_jax

    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JHMM_CACHE", str(base / "cache"))
        start_jax()
        yield


@pytest.fixture(autouse=True)
def release_compiled_code():
    """Each compiled function maps many pages, and Linux limits a process to 65,530 mappings."""
    started = time.process_time()
    yield
    if time.process_time() - started < 0.02:
        return  # Most tests compile nothing, and take less time than reading the mappings does.
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.fixture(scope="module")
def optimised():
    """Optimise compiled code, for the rest of the module."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def double():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="session")
def data():
    """The folder with `an4`, `speechocean` and `librispeech` in it."""
    if not (folder := os.environ.get("JHMM_DATA")):
        pytest.skip("Set JHMM_DATA to the folder that holds an4, speechocean and librispeech.")
    assert Path(folder).is_dir(), f"JHMM_DATA is {folder}, which is not a folder."
    return Path(folder).resolve()
