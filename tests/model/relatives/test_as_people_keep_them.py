"""Pedigrees, kinships and markers as people keep them. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests import oracle

# 3 and 4 are full sibs, and 5 is their offspring.
PEDIGREE = pd.DataFrame({"animal": [1, 2, 3, 4, 5], "sire": [0, 0, 1, 1, 3], "dam": [0, 0, 2, 2, 4]})
A = np.array([[4, 0, 2, 2, 2], [0, 4, 2, 2, 2], [2, 2, 4, 2, 3], [2, 2, 2, 4, 3], [2, 2, 3, 3, 5]]) / 4
SEXED = PEDIGREE.assign(sex=[*"MFMFM"], born=[2001, 2001, 2003, 2003, 2005])
DATA = oracle.unbalanced_trial(1)
LABELS = [f"a{level}" for level in range(8)]
MARKERS = pd.DataFrame(np.random.default_rng(0).binomial(2, 0.4, (8, 40)), LABELS).add_prefix("m")
K = jb.genomic_kinship(MARKERS) + 0.1 * np.eye(8)


def additive(pedigree):
    return jb.pedigree_kinship(pedigree).loc[[*"12345"], [*"12345"]]


def loglik(formula, data=DATA, **options):
    """At fixed parameters, so that nothing is fitted."""
    design = jb.Design.from_formula(formula, data, **options)
    return float(jb.reml_loglik(np.linspace(0.5, 1, len(design.parameter_names)), design, data["y"]))


@pytest.mark.parametrize(
    "table",
    [
        SEXED[["animal", "sex", "sire", "dam"]],
        SEXED[["dam", "born", "sire", "sex", "animal"]],
        SEXED.set_axis(["Tag", "Sire_ID", "DamID", "Sex", "YOB"], axis=1).iloc[:, [3, 0, 4, 2, 1]],
        SEXED.set_axis(["calf", "Father", "Mother", "s", "b"], axis=1).iloc[::-1, [1, 2, 0, 3]],
        PEDIGREE.set_index("animal"),
        PEDIGREE.assign(name=["Ada", "Bo", "Cy", "Di", "Ed"])[["name", "animal", "sire", "dam"]],
    ],
)
def test_clear_names_outrank_position(table, tmp_path):
    assert_allclose(additive(table), A)
    table.to_csv(tmp_path / "with_row_numbers.csv")
    assert_allclose(additive(tmp_path / "with_row_numbers.csv"), A)


@pytest.mark.parametrize(
    "text",
    [
        "animal,sire,dam\n1,0,0\n2,0,0\n3,1,2\n4,1,2\n5,3,4\n",
        '# the herd book of 2020\n# 6" tags\nanimal sire dam\n1 0 0\n2 0 0\n# born later on\n3 1 2\n4 1 2\n5 3 4\n',
        "# my herd\n1 0 0\n2 0 0\n3 1 2\n4 1 2\n5 3 4\n",
        "# animal sex sire dam\n1 M 0 0\n2 F 0 0\n3 M 1 2\n4 F 1 2\n5 M 3 4\n",
        "# herd, flock; and more, too\n3\t1\t2\t2002\n4\t1\t2\t2002\n5\t3\t4\t2003\n",
        '"a" "b" "c"\n"1" 3 1 2\n"2" 4 1 2\n"3" 5 3 4\n',
        "0 0 0\n1 0 0\n2 0 0\n3 1 2\n4 1 2\n5 3 4\n",
        "1,,\n2,,\n3,1,2\n4,1,2\n5,3,4\n",
        "FID IID PAT MAT SEX\nf 1 0 0 1\nf 2 0 0 2\nf 3 1 2 1\nf 4 1 2 2\nf 5 3 4 1\n",
    ],
)
def test_a_pedigree_file_is_read_alike_everywhere(text, tmp_path, x64):
    (path := tmp_path / "pedigree.txt").write_text(text)
    assert_allclose(additive(path), A)
    data = DATA.assign(animal=1 + np.arange(48) % 5)
    dense = pd.DataFrame(A, range(1, 6), range(1, 6))
    found = loglik("~ (1|animal)", data, pedigree={"animal": path})
    assert found == pytest.approx(loglik("~ (1|animal)", data, kinship={"animal": dense}), abs=1e-9)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (SEXED[["animal", "sex", "sire", "dam"]].set_axis([*"abcd"], axis=1), "'b' of the pedigree would be a parent"),
        (PEDIGREE.rename(columns={"dam": "mgs"}), "'mgs' of the pedigree would be a parent"),
        (PEDIGREE.assign(tag=[5, 4, 3, 2, 1])[["sire", "dam", "animal", "tag"]], "Any of animal, tag"),
        (pd.DataFrame({"id": ["007", "008"], "sire": [0, 7], "dam": [0, 0]}), "leading zeros"),
        (pd.DataFrame({"id": ["1", "2"], "sire": ["0", "1.23457E+14"], "dam": ["0", "0"]}), "lost digits"),
        (pd.DataFrame({"id": 10**16 + np.arange(3), "sire": [None, None, 10**16 + 1], "dam": 0}), "dtype=str"),
    ],
)
def test_a_doubtful_pedigree_is_refused(table, said):
    with pytest.raises(jb.JaxblockError, match=said):
        jb.pedigree_kinship(table)


@pytest.mark.parametrize("kind", ["lists", "arrow", "text"])
def test_long_labels_keep_every_digit(kind):
    import pyarrow

    first = 10**16 + 1
    table = {"id": [first, first + 1, first + 2], "sire": [None, None, first], "dam": [None, None, first + 1]}
    text = {name: [each and str(each) for each in column] for name, column in table.items()}
    found = jb.pedigree_kinship({"lists": table, "arrow": pyarrow.table(table), "text": text}[kind])
    assert found.loc[str(first + 2)].tolist() == [0.5, 0.5, 1]


def test_long_labels_of_records_are_refused_as_floats():
    with pytest.raises(jb.JaxblockError, match="'a' holds labels as floating-point"):
        jb.fit("y ~ (1|a)", DATA.assign(a=1e16 + np.arange(48) % 8))


@pytest.mark.parametrize("mark", ["OP", "Bulk", "N.A.", "open pollinated", "Unknown sire", -99])
def test_a_mark_for_nobody(mark):
    assert_allclose(additive(PEDIGREE.astype(object).replace(0, mark)), A)


def test_negative_parents_are_unknown_with_a_warning():
    with pytest.warns(jb.JaxblockWarning, match="-2, -3 of the pedigree are taken as unknown"):
        assert_allclose(additive(PEDIGREE.assign(sire=[-2, -2, 1, 1, 3], dam=[-3, -3, 2, 2, 4])), A)


@pytest.mark.parametrize("mark", ["ohne", 9999])
def test_an_unusual_mark_draws_a_warning(mark):
    with pytest.warns(jb.JaxblockWarning, match=f"{mark!r} is taken as one real parent"):
        jb.pedigree_kinship(PEDIGREE.astype(object).replace(0, mark))


def test_self_is_the_other_parent():
    assert jb.pedigree_kinship({"id": ["P1", "S1"], "sire": [0, "self"], "dam": [0, "P1"]}).loc["S1", "S1"] == 1.5


@pytest.mark.parametrize(("mark", "related"), [(0, True), (None, True), (0, False), ("unknown", False)])
def test_a_record_with_an_unknown_dam_has_no_maternal_effect(mark, related):
    dams = np.array([mark, 2, 4, 5], object)[np.arange(48) % 4]
    data = DATA.assign(dam=dams)
    fit = jb.fit("y ~ gen + x + (1|dam)", data, pedigree={"dam": PEDIGREE} if related else None)
    Z = 1.0 * (dams[:, None] == np.arange(1, 6))
    components = [Z @ (A if related else np.eye(5)) @ Z.T, np.eye(48)]
    assert fit.loglik == pytest.approx(oracle.best_components(components, oracle.fixed_columns(data), data["y"])[0])
    assert fit.n_obs == 48 and "No effect of dam for 12 rows" in str(fit)
    assert_allclose(fit.predict(data[data["dam"].notna()]), fit.fitted[data["dam"].notna()])


def test_sires_that_are_numbered_from_zero_stay_sires(x64):
    data = DATA.assign(sire=np.arange(48) % 6)
    assert loglik("~ (1|sire)", data) == pytest.approx(loglik("~ (1|sire)", data.assign(sire=data["sire"] + 1)))


def test_a_kinship_applies_to_every_term_of_its_grouping(x64):
    formula, Z = "~ gen + x + (1|a) + (0 + site||a)", oracle.indicators(DATA, "a")
    related, sites = Z @ K.to_numpy() @ Z.T, oracle.indicators(DATA, "site").T
    first, second, third, residual = np.linspace(0.5, 1, 4)
    by_site = second * np.outer(sites[0], sites[0]) + third * np.outer(sites[1], sites[1])
    for key, among in (("a", related), ("1|a", Z @ Z.T)):
        V = first * related + by_site * among + residual * np.eye(48)
        expected = oracle.loglik(V, oracle.fixed_columns(DATA), DATA["y"].to_numpy())
        assert loglik(formula, kinship={key: K}) == pytest.approx(expected, abs=1e-9)


def test_a_covariance_applies_to_the_term_that_it_fits():
    design = jb.Design.from_formula("~ (1|gen) + (0 + site|gen)", DATA, covariance={"gen": "diag"})
    assert design.parameter_names == ("gen", "gen[S1]", "gen[S2]", "residual")


def test_the_summary_says_which_term_has_which_kinship(tmp_path):
    K.to_csv(tmp_path / "G.csv")
    summary = str(jb.fit("y ~ (1|a) + (0 + x|a) + (1|b)", DATA, kinship={"a": tmp_path / "G.csv"}))
    assert "Kinship of (1|a) and (0+x|a): G.csv, with 8 individuals\nNo kinship or pedigree: (1|b)" in summary


def test_only_levels_with_an_effect_need_a_kinship():
    data = DATA.assign(new=1 * (DATA["a"] > "a1"), check=np.where(DATA["a"] > "a1", "new", DATA["a"]))
    options = {"kinship": {"a": K.iloc[2:, 2:]}}
    fit, other = (jb.fit(f"y ~ check + {term}", data, **options) for term in ("(0 + new|a)", "(1|at(check, new):a)"))
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-9)
    assert_allclose(fit.predict(data), other.fitted, atol=1e-7)


def triangle(lower):
    return K.where(np.tri(8, dtype=bool) if lower else np.tri(8, dtype=bool).T)


PAIRS = K.stack().rename_axis(["first", "second"]).reset_index(name="value")
LOWER_PAIRS = PAIRS[PAIRS["first"] >= PAIRS["second"]]


@pytest.mark.parametrize(
    "table", [triangle(True), triangle(False), K.rename_axis("id").reset_index(), PAIRS, LOWER_PAIRS.iloc[::-1]]
)
def test_a_kinship_table_as_it_is_kept(table, x64):
    assert loglik("~ (1|a)", kinship={"a": table}) == pytest.approx(loglik("~ (1|a)", kinship={"a": K}), abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        K.to_csv(),
        K.to_csv(index=False),
        K.to_csv(header=False, sep="\t"),
        "# made from 40 markers\n" + K.to_csv(sep=" "),
        triangle(True).to_csv(),
        triangle(False).to_csv(na_rep="NA"),
        "8\n" + triangle(True).to_csv(header=False, sep=" "),
        PAIRS.to_csv(index=False),
        LOWER_PAIRS.to_csv(index=False, header=False, sep=" "),
    ],
    ids=range(9),
)
def test_a_kinship_file_as_it_is_kept(text, tmp_path, x64):
    (tmp_path / "K.txt").write_text(text)
    found = loglik("~ (1|a)", kinship={"a": str(tmp_path / "K.txt")})
    assert found == pytest.approx(loglik("~ (1|a)", kinship={"a": K}), abs=1e-9)


@pytest.mark.parametrize(
    ("table", "said"),
    [
        (PAIRS[PAIRS["first"] > PAIRS["second"]], "Add the diagonal"),
        (pd.concat([PAIRS, PAIRS.iloc[[1]].assign(value=9)]), "two values for a0 and a1"),
        (PAIRS.rename(columns={"value": "Ainverse"}), "suggests an inverse"),
    ],
)
def test_three_columns_that_are_no_kinship(table, said):
    with pytest.raises(jb.JaxblockError, match=said):
        jb.Design.from_formula("~ (1|a)", DATA, kinship={"a": table})


def test_a_kinship_that_makes_a_level_certain_is_named():
    certain = K.copy()
    certain.loc["a3"] = certain["a3"] = 0.0
    with pytest.warns(jb.JaxblockWarning, match="gives a3 no variance"):
        jb.Design.from_formula("~ (1|a)", DATA, kinship={"a": certain})


def test_a_line_without_calls_is_named():
    with pytest.raises(jb.JaxblockError, match="Every marker of a3 is missing"):
        jb.genomic_kinship(MARKERS.mask(np.tile(MARKERS.index == "a3", (40, 1)).T))
    with pytest.warns(jb.JaxblockWarning, match="Most markers of a3"):
        jb.genomic_kinship(MARKERS.mask(np.outer(MARKERS.index == "a3", np.arange(40) > 5)))


GAPS = MARKERS.mask(np.random.default_rng(1).random(MARKERS.shape) < 0.05)


@pytest.mark.parametrize(
    ("markers", "remedy"),
    [
        (GAPS - 1, {"centred": True}),
        (GAPS.fillna(-9), {"missing": -9}),
        (GAPS.fillna(-1), {"missing": -1}),
        (GAPS.fillna(5), {"missing": 5}),
        (GAPS.fillna(3), {"missing": 3}),
        ((GAPS - 1).fillna(-9), {"centred": True, "missing": -9}),
    ],
)
def test_the_advice_for_a_coding_of_markers_works(markers, remedy):
    with pytest.raises(jb.JaxblockError) as caught:
        jb.genomic_kinship(markers)
    assert {(name, str(value)) for name, value in remedy.items()} <= set(caught.value.options)
    assert_allclose(jb.genomic_kinship(markers, **remedy), jb.genomic_kinship(GAPS))


@pytest.mark.parametrize("dosages", [2 * MARKERS, MARKERS + MARKERS.iloc[::-1].to_numpy()])
def test_dosages_are_told_their_ploidy(dosages):
    with pytest.raises(jb.JaxblockError, match="ploidy=4") as caught:
        jb.genomic_kinship(dosages)
    assert "Add 1" not in str(caught.value)


def test_markers_with_a_column_of_labels(tmp_path):
    expected = jb.genomic_kinship(GAPS)
    GAPS.to_csv(tmp_path / "markers.csv", na_rep="NA")
    plink = pd.DataFrame({"FID": "f", "IID": LABELS, "PAT": 0, "MAT": 0, "SEX": 1, "PHENOTYPE": -9}, LABELS).join(GAPS)
    for markers in (GAPS.rename_axis("cultivar").reset_index(), tmp_path / "markers.csv", plink):
        pd.testing.assert_frame_equal(jb.genomic_kinship(markers), expected)
    numbered = jb.genomic_kinship(GAPS.set_axis(101 + np.arange(8)).rename_axis("accession").reset_index())
    assert list(numbered.index) == list(range(101, 109)) and np.allclose(numbered, expected)
    with pytest.raises(jb.JaxblockError, match="'m0' of the markers holds 'A"):
        jb.genomic_kinship(MARKERS.replace({0: "AA", 1: "AG", 2: "AT"}))
