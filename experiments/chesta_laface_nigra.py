"""Table 1 of Chesta, Laface and Nigra's paper. On TIDIGITS it is the paper's recipe.

python -m experiments.chesta_laface_nigra an4 WORK
"""

from experiments.harness.report import script
from experiments.harness.study import Study
from experiments.harness.tables import Table


def tree_mmi(study: Study) -> Table:
    table = Table("Table 1: whole words, with short and long models", "words", ["iterations"])
    table.note = "The numbers are the Gaussians asked for in a state. One with few frames gets fewer."
    models = "both" if all(recording.gender for recording in study.corpus.train) else "duration"
    for size, papers in {1: (0.52, 0.49), 4: (0.27, 0.30), 8: (0.24, 0.25)}.items():
        ml = study.train(
            units="words", word_models=models, gaussians=size, silence_states=1, silence_gaussians=16
        )
        mmi = study.train(ml, criterion="mmi", published=True, iterations=4)
        table.add(f"ML, {size}", study.words(ml), paper=papers[0])
        table.add(f"MMI, {size}", study.words(mmi), f"ML, {size}", paper=papers[1])
    table.claim("Tree MMI helps with one Gaussian in a state", "MMI, 1", "ML, 1")
    for size in (4, 8):
        table.claim(f"With {size}, ML is as good", f"ML, {size}", f"MMI, {size}", level=True)
    return table


app = script(
    "chesta_laface_nigra",
    'Chesta, Laface and Nigra, "Piecewise HMM Discriminative Training": tree MMI',
    "TIDIGITS",
    tree_mmi,
)

if __name__ == "__main__":
    app()
