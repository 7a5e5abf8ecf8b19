import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxblock as jb
from tests.classical.block_oracle import difference_variances, from_blocks, residual_projector, with_response
from tests.oracle import gls, indicators
from tests.trials import shared

BIB = with_response(jb.layouts.bib(treatments=7, block_size=3, seed=0), 0)
LATTICE = with_response(jb.layouts.square_lattice(treatments=9, replicates=5, seed=0), 0)
SQUARE = with_response(jb.layouts.lattice_square(treatments=9, replicates=4, seed=0), 0)


def recover(data, **options):
    roles = {"block": "block" if "block" in data else ("row", "col"), "replicate": "rep" if "rep" in data else None}
    return jb.recover(data, "y", "treatment", **roles | options)


def damaged(data):
    """Shuffled under a repeated index, with a covariate and two plots lost."""
    data = data.sample(frac=1, random_state=0).set_axis([0] * len(data))
    data["x"] = 1e6 * np.random.default_rng(0).normal(5, 1, len(data))
    data.iloc[3, data.columns.get_loc("y")] = data.iloc[9, data.columns.get_loc("x")] = np.nan
    return data


@pytest.mark.parametrize("trial", [LATTICE, SQUARE])
def test_every_analysis_against_dense_least_squares(trial):
    result = recover(damaged(trial), covariates="x")
    data = damaged(trial).dropna()
    y, x = data["y"].to_numpy(), (data[["x"]] - data["x"].mean()).to_numpy() / 1e6
    T, S, identity = indicators(data, "treatment"), indicators(data, "rep"), np.eye(len(y))
    Zs = [indicators(data, "rep", name) for name in ("block", "row", "col") if name in data]
    V = sum(each * Z @ Z.T for each, Z in zip(result.variances, [*Zs, identity], strict=True))
    roots, vectors = np.linalg.eigh(sum(Z @ Z.T for Z in Zs))
    totals, mean_variances = vectors[:, roots > 1e-9].T, {}

    for name, factors, rows, covariance in [
        ("intra", Zs, identity, None),
        ("unblocked", [S], identity, None),
        ("combined", [S], identity, V),
        ("inter", [S], totals, V),
    ]:
        X = np.column_stack([T, x, *factors])
        if covariance is None:
            covariance = identity * (y @ residual_projector(X) @ y) / (len(y) - np.linalg.matrix_rank(X))
        estimates, errors = gls(rows @ covariance @ rows.T, rows @ X, rows @ y)
        averages = np.concatenate([[0], *(np.full(Z.shape[1], 1 / Z.shape[1]) for Z in factors)])
        L = np.column_stack([np.eye(9), np.tile(averages, (9, 1))])
        variances = difference_variances(errors[:9, :9])
        assert_allclose(result.sed(name).matrix ** 2, variances, atol=1e-9)
        mean_variances[name] = variances.sum() / 72
        if name != "unblocked":
            assert_allclose(result.means[name], L @ estimates)
            assert_allclose(getattr(result, name)["std_error"] ** 2, (L @ errors @ L.T).diagonal())
    assert_allclose(result.errors["mean_variance"][list(mean_variances)], list(mean_variances.values()))
    assert_allclose(result.gain * mean_variances["combined"], [mean_variances["intra"], mean_variances["unblocked"]])

    def squares(*columns):
        return y @ residual_projector(S, x, *columns) @ y

    lines = result.anova["sum_of_squares"]
    assert_allclose(lines.filter(like="treatments eliminating"), squares(*Zs) - squares(T, *Zs))
    assert_allclose(lines.iloc[-1], y @ residual_projector(T, *Zs) @ y - squares(T, *Zs))
    tested = result.anova_blocks.dropna(subset="F")["sum_of_squares"]
    assert_allclose(tested[::-1], [squares(T, *Zs[:i], *Zs[i + 1 :]) - squares(T, *Zs) for i in range(len(Zs))])
    for table in (result.anova, result.anova_blocks):
        assert_allclose(table[:"error"][["df", "sum_of_squares"]].sum(), [len(y) - 1, y.var() * len(y)])
    assert_allclose(result.intra["df"], result.anova.at["error", "df"])
    assert "2 rows left out" in repr(result) and "it would be lattice" in repr(result)


def test_it_is_the_fit_of_the_same_model():
    result, fit = recover(LATTICE, ddf="kenward-roger"), jb.fit("y ~ treatment + rep + (1 | rep:block)", LATTICE)
    pd.testing.assert_series_equal(result.variances, fit.variances)
    pd.testing.assert_frame_equal(result.combined, fit.means("treatment"))
    pd.testing.assert_frame_equal(result.pairs(), fit.pairs("treatment", adjust="none"))
    assert result.fit.formula == fit.formula


def test_the_textbook_formulae_of_a_bib_design():
    result = recover(BIB, method="yates")
    (w, inter_weight, rho), efficiency = result.weights[["intra", "inter", "rho"]].iloc[0], 7 / 9
    assert_allclose([result.efficiency_factor, result.rho, 1 / w], [efficiency, rho, result.variances["residual"]])
    assert_allclose(1 / inter_weight, result.strata.at["V1", "variance"])
    information = 3 * np.array([efficiency * w, (1 - efficiency) * inter_weight])
    assert_allclose(result.errors["mean_variance"][:3], 2 / np.append(information, information.sum()))
    assert_allclose(result.means["combined"], result.means[["intra", "inter"]] @ information / information.sum())
    assert_allclose(result.gain["intra"], 1 + (1 - efficiency) / efficiency / rho)


def test_cochran_and_coxs_lattice_square():
    result = jb.recover(shared("cochran.lattice"), "y", "trt", ("row", "col"), "rep", "yates")
    squares = result.anova_blocks["mean_square"]
    columns, rows = squares.filter(like="eliminating treatments and")
    assert_allclose(result.rho, [1 + 4 * (each / squares["error"] - 1) / 3 for each in (rows, columns)])
    assert result.efficiency_factor == pytest.approx(3 / 5)


def test_nelders_equations_hold_for_rows_and_columns():
    strata = recover(SQUARE).strata
    assert list(strata["stratum"]) == ["rows", "columns", "plots"]
    assert_allclose(strata["sum_of_squares"] / strata["df"], strata["variance"], rtol=1e-6)


def test_complete_blocks_gain_nothing():
    data = with_response(jb.layouts.complete_blocks(treatments=5, replicates=4, seed=0), 0)
    result = recover(data)
    assert result.design.name == "complete" and list(result.variances.index) == ["rep", "residual"]
    assert_allclose(result.means[["intra", "combined"]].T, [result.means["raw"]] * 2)
    assert result.inter["estimate"].isna().all() and result.errors.at["inter", "pairs"] == 0
    assert result.gain["intra"] == pytest.approx(1)


def test_a_simple_lattice_has_inter_block_estimates_of_some_contrasts_only():
    data = with_response(jb.layouts.square_lattice(treatments=9, replicates=2, seed=0), 0)
    result, totals = recover(data), data.groupby(["rep", "block"], observed=True)
    (_, first), (_, second), *_ = totals
    weights = dict.fromkeys(first["treatment"], 1) | dict.fromkeys(second["treatment"], -1)
    assert_allclose(result.contrast(weights, "inter")["estimate"], first["y"].sum() - second["y"].sum())
    assert set(result.inter["note"]) == {"not estimable from block totals"}


def test_a_disconnected_design():
    data = with_response(from_blocks(["AB", "AB", "AB", "CD", "DE", "CE", "CDE"]), 0)
    result = recover(data)
    assert result.design.name == "disconnected" and result.efficiency_factor == 0
    assert result.connected_sets == [["A", "B"], ["C", "D", "E"]]
    assert result.anova.at["treatments eliminating blocks", "df"] == 3
    assert set(result.intra["note"]) == {"not estimable within blocks"} and result.combined["estimate"].notna().all()
    intra, combined = result.pairs("intra"), result.pairs()
    across = intra["first"].isin(["A", "B"]) != intra["second"].isin(["A", "B"])
    assert (intra["estimate"].isna() == across).all() and combined["estimate"].notna().all()
    assert ((combined["note"] == "rests on block totals alone") == across).all()
    assert_allclose(intra["estimate"][0], result.means["raw"]["A"] - result.means["raw"]["B"])
    assert_allclose(result.lost_contrasts / result.lost_contrasts.iloc[0, 0], [[1, 1, -2 / 3, -2 / 3, -2 / 3]])
    assert "{A, B}, {C, D, E}" in repr(result) and "block totals alone" in repr(result)


def test_sets_that_are_confounded_with_replicates_have_no_combined_difference_either():
    data = with_response(from_blocks(["AB", "AB", "AB", "CD", "DE", "CE", "CDE"]), 0)
    result = recover(data.assign(rep=data["treatment"].isin(["A", "B"])))
    pairs = result.pairs()
    assert (pairs["estimate"].isna() == (pairs["first"].isin(["A", "B"]) != pairs["second"].isin(["A", "B"]))).all()
    assert "cannot be estimated at all" in repr(result) and "confounded with replicates" in pairs["note"].max()


def test_connected_by_rows_and_by_columns_but_not_by_both():
    # C's indicator less A's is a row effect plus a column effect.
    cells = [(row, col, "ABC"[(row > 1) + (col > 1)]) for row in range(4) for col in range(4)]
    data = with_response(pd.DataFrame(cells, columns=["row", "col", "treatment"]), 0)
    assert all(jb.layouts.evaluate(data, block=name).connected for name in ("row", "col"))
    result = recover(data)
    assert result.design.name == "disconnected" and result.pairs("intra")["estimate"].isna().all()
    assert_allclose(result.lost_contrasts / result.lost_contrasts.iloc[0, 0], [[1, 0, -1]], atol=1e-12)
    assert result.contrast([1, -2, 1], "intra")["estimate"].notna().all()
    assert list(result.contrast([[1, -2, 1], [1, 0, -1]])["note"]) == ["", "rests on block totals alone"]
    assert "disconnected: 1 treatment contrast " in repr(result)


def test_blocks_relabelled_in_every_replicate_are_distinct():
    unique = LATTICE.assign(block=LATTICE.groupby(["rep", "block"], observed=True).ngroup())
    again = unique.assign(block=unique["block"] % 3)
    assert recover(again).design.parameters["blocks"] == 15
    pd.testing.assert_frame_equal(recover(again).means, recover(unique).means)


@pytest.mark.parametrize(
    "names",
    [
        ("yield (t/ha)", "<b>`gen`", "a:b|c", "1 + 1", "__import__('os')"),
        (4, 0, 1, 2, 3),
        ("y", "t", "t_", "raw", "df"),
    ],
)
def test_any_column_names(names):
    data = LATTICE.assign(x=np.arange(45) % 4, treatment=LATTICE["treatment"].astype(str) + "<i>")
    expected = recover(data, covariates=["x"])
    columns = dict(zip(names, (data[name].tolist() for name in ("y", "treatment", "block", "rep", "x")), strict=True))
    result = jb.recover(columns, *names[:4], covariates=names[4])
    assert_allclose(result.means, expected.means)
    assert "<i>" not in result._repr_html_() and "<b>" not in result._repr_html_() and "T1<i>" in repr(result)
    assert {"anova", "anova_blocks", "means", "intra", "errors", "variances"} <= set(result.tables())


def test_a_file_with_numbers_for_labels(tmp_path):
    coded = pd.DataFrame({name: pd.factorize(LATTICE[name])[0] for name in ("treatment", "block", "rep")})
    coded.assign(y=LATTICE["y"]).to_csv(tmp_path / "trial.csv", index=False)
    assert_allclose(jb.recover(tmp_path / "trial.csv", "y", "treatment", "block", "rep").gain, recover(LATTICE).gain)


def test_a_lost_treatment_is_named_and_a_zero_variance_is_explained():
    within = residual_projector(indicators(BIB, "treatment"), indicators(BIB, "block")) @ BIB["y"].to_numpy()
    result = recover(BIB.assign(y=within + pd.factorize(BIB["treatment"])[0]))
    assert_allclose(result.means["combined"], result.means["raw"], atol=1e-12)
    assert result.rho == 1 and "variance of blocks is zero" in repr(result)
    assert "No plots are left for treatment T3" in repr(recover(BIB.assign(y=BIB["y"].mask(BIB["treatment"] == "T3"))))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (BIB, {"block": "blok"}, "Did you mean 'block'"),
        (BIB, {"block": ("a", "b", "c")}, "a pair"),
        (BIB, {"block": "treatment"}, "two roles"),
        (BIB, {"method": "Shah"}, "Did you mean 'shah'"),
        (BIB, {"ddf": "kr"}, "no ddf"),
        (BIB, {"level": 95}, "probability"),
        (BIB.assign(x="a"), {"covariates": "x"}, "must hold numbers"),
        (BIB.assign(y=np.nan), {}, "two treatments"),
        (BIB.assign(block=1), {}, "one level"),
        (BIB.assign(y=1.0), {}, "constant"),
        (with_response(from_blocks(["AB", "BC", "CD", "A", "D"]), 0), {}, "no intra-block"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(jb.JaxblockError, match=message):
        recover(data, **options)
