"""Train on the real corpora with default options, and hold the results to Kaldi's."""

from tests.command import report, run


def test_an4_matches_kaldis_monophones_and_mmi_lowers_the_errors(data, tmp_path):
    etc, errors = data / "an4/etc", {}
    train, test = etc / "an4_train.fileids", etc / "an4_test.fileids"
    run("train", train, "--lexicon", etc / "an4.dic", "--out", tmp_path / "ml")
    run("train", train, "--init", tmp_path / "ml", "--criterion", "mmi", "--out", tmp_path / "mmi")
    for name in ("ml", "mmi"):
        run("decode", tmp_path / name, test, "--lm", etc / "an4.lm", "--out", tmp_path / "hyp")
        errors[name] = report("score", test, tmp_path / "hyp")
    assert 900 <= report("info", tmp_path / "ml")["gaussians"] <= 1100 and errors["ml"]["words"] == 773
    assert errors["mmi"]["rate"] < errors["ml"]["rate"] <= 11.9
