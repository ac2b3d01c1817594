"""Names travel with the data; categories, missing cells and new data are handled as they were fitted."""

import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpmr as pmr
from jaxpmr.preprocessing.samples import check_samples
from jaxpmr.results.cautions import CautionWarning
from jaxpmr.tables import Table
from tests.common import ROWS, close, planted

pytestmark = pytest.mark.filterwarnings("error::jaxpmr.CautionWarning")

X, y = planted()
IDS, SENSORS, STAGES = [f"b{i}" for i in range(100)], list("uvwxyz"), list("pqrs")
SHUFFLE = np.random.default_rng(1).permutation(100)
LEVEL = np.arange(100) % 3 + 1
COVARIATES = pd.DataFrame({"age": np.cos(np.arange(100)), "shift": pd.Categorical(LEVEL)})
DUMMIES = np.c_[COVARIATES["age"], LEVEL == 2, LEVEL == 3]


def fit(X=X, y=y, **options):
    return pmr.fit(X, y, rank=2, lam=2.0, **options)


def table(X, rows=SENSORS, cols=STAGES):
    return Table(X, tuple(rows), tuple(cols), tuple(IDS), np.zeros(X.shape[1:], bool))


def frames(X, rows=SENSORS, cols=STAGES):
    return [pd.DataFrame(sample, rows, cols) for sample in X]


def data_array(X, rows=SENSORS, cols=STAGES):
    coords = {"batch": IDS, "sensor": rows, "stage": cols}
    return pytest.importorskip("xarray").DataArray(X, coords, list(coords))


def keyed_frames(*parts):
    return dict(zip(IDS, frames(*parts), strict=True))


@pytest.mark.parametrize("fitted_on", [table, frames, data_array])
@pytest.mark.parametrize("container", [table, frames, data_array, keyed_frames])
def test_new_data_are_aligned_by_name(fitted_on, container):
    model, expected = fit(fitted_on(X)), fit().predict(X)
    assert model.names == (tuple(SENSORS), tuple(STAGES))
    close(model.predict(container(X[:, ::-1, ::-1], SENSORS[::-1], STAGES[::-1])), expected)
    close(model.predict(container(X[:, [0, *range(6)]], ["extra", *SENSORS])), expected)
    with pytest.raises(ValueError, match="lacks the row 'u'"):
        model.predict(container(X[:, 1:], SENSORS[1:]))


def test_axes_are_aligned_by_name_and_renaming_loses_nothing():
    expected = fit().predict(X)
    close(fit(data_array(X)).predict(data_array(X).transpose("stage", "batch", "sensor")), expected)
    named_y = data_array(X)[:, 0, 0].copy(data=y)
    close(fit(data_array(X).transpose(..., "batch"), named_y).predict(X), expected)
    renamed = fit(table(X), row_names=list("ABCDEF"))
    close(renamed.predict(table(X[:, ::-1], SENSORS[::-1])), expected)
    close(renamed.predict(table(X[:, ::-1], "FEDCBA")), expected)


def test_frames_are_aligned_with_each_other():
    mixed = frames(X)
    mixed[7] = mixed[7].iloc[::-1, ::-1]
    assert np.array_equal(check_samples(mixed, y, "gaussian").X, X)
    mixed[7] = mixed[7].rename(columns={"p": "other"})
    with pytest.raises(ValueError, match="Sample 7 of X lacks the column 'p'"):
        check_samples(mixed, y, "gaussian")
    windows = [pd.DataFrame(sample, range(i, i + 6), STAGES) for i, sample in enumerate(X)]
    assert check_samples(windows, y, "gaussian").names == (None, tuple(STAGES))


@given(st.permutations(range(100)), st.sampled_from([table, data_array, keyed_frames]))
def test_every_series_is_aligned_by_sample_name(order, container):
    plain = {
        "y": y,
        "weights": LEVEL * 1.5,
        "offset": X[:, 0, 0],
        "covariates": X[:, 0, 1],
        "groups": np.arange(100) // 7,
        "order": SHUFFLE,
    }
    named = {name: pd.Series(value, IDS).iloc[order] for name, value in plain.items()}
    samples = check_samples(container(X), family="gaussian", **named)
    for name, value in plain.items():
        assert np.array_equal(np.ravel(getattr(samples, name)), value)


def test_what_cannot_be_aligned_is_refused_and_a_default_index_is_no_name():
    close(fit(table(X), pd.Series(y, IDS).iloc[SHUFFLE]).coef, fit().coef)
    close(fit(table(X), pd.Series(y)).coef, fit().coef)
    with pytest.raises(ValueError, match="y lacks the sample 'b0'"):
        fit(table(X), pd.Series(y, ["other", *IDS[1:]]))
    with pytest.raises(ValueError, match="more than one sample named 'b3'"):
        fit(table(X), pd.Series(np.r_[y, 0], [*IDS, "b3"]))


def test_covariates_are_encoded_and_found_by_name(tmp_path):
    response = y + 5 * (LEVEL == 2) + 3 * COVARIATES["age"].to_numpy()
    model, by_hand = fit(y=response, covariates=COVARIATES), fit(y=response, covariates=DUMMIES)
    close(model.covariate_coef, by_hand.covariate_coef)
    pmr.save(model, tmp_path / "model.pmr")
    swapped = COVARIATES[["shift", "age"]].astype({"shift": float}).iloc[1:3]
    for copy in (model, pmr.load(tmp_path / "model.pmr"), pickle.loads(pickle.dumps(model))):
        close(copy.predict(X[1:3], covariates=swapped), by_hand.predict(X, covariates=DUMMIES)[1:3])
    with pytest.raises(ValueError, match="'shift' is '4' at sample 0"):
        model.predict(X[:1], covariates={"age": [0.0], "shift": [4]})
    with pytest.raises(ValueError, match="lacks the column 'age'"):
        model.predict(X, covariates=COVARIATES[["shift"]])


def test_a_category_that_shifts_y_and_a_row_does_not_select_that_row():
    shifted = X + 3.0 * (LEVEL == 2)[:, None, None] * (np.arange(6) == 3)[:, None]
    response, age = y + 5 * (LEVEL == 2), COVARIATES["age"]
    assert np.array_equal(fit(shifted, response, covariates=COVARIATES).rows, ROWS)
    words = np.array(["day", "late", "night"])[LEVEL - 1]
    for covariates in (np.c_[age, words], {"age": age, "shift": list(words)}):
        close(check_samples(X, y, "gaussian", covariates=covariates).covariates, DUMMIES)
    with pytest.raises(ValueError, match="text such as 'n/a'"):
        check_samples(X, y, "gaussian", covariates=["n/a", *age[1:]])


def test_a_forgotten_offset_and_far_values_warn():
    model = fit(offset=np.full(100, 10.0))
    with pytest.warns(CautionWarning, match="fitted with an offset") as caught:
        model.predict(X)
    assert caught[0].filename == __file__
    new = planted(n=5000, seed=5)[0]
    model.predict(new, offset=np.zeros(5000))
    new[9, 4, 2] = -9999
    with pytest.warns(CautionWarning, match=r"sample 9 has -9999 at row 4 \(y\), column 2 \(r\)"):
        fit(table(X)).predict(new)


def test_what_is_remembered_survives_batches():
    path = pmr.path(table(X), y, rank=2)
    reversed_rows = table(X[:, ::-1], SENSORS[::-1])
    close(path[3].predict(reversed_rows), path.predict(X)[3])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), fit(), fit(100 * X))
    stacked[1].predict(100 * X)
    with pytest.warns(CautionWarning, match="far outside"):
        stacked[0].predict(100 * X)
    traced = jax.eval_shape(jax.vmap(fit), np.stack([X, X]), np.stack([y, y]))
    assert jax.tree.structure(traced) == jax.tree.structure(stacked)
    assert traced.training.low.shape == (2, 6, 4)


def test_missing_values_are_dropped_or_imputed():
    holed, response, kept = X.copy(), y.copy(), ~np.isin(np.arange(100), [3, 8])
    holed[3, 1, 1], response[8] = np.nan, np.nan
    with pytest.raises(ValueError, match=r"sample 3, row 1, column 1.*missing='drop'"):
        fit(holed)
    dropped = fit(holed, response, missing="drop")
    close(dropped.coef, fit(weights=kept).coef)
    assert "2 sample(s) dropped" in dropped.summary()
    assert np.flatnonzero(np.isnan(dropped.predict(holed))).tolist() == [3]
    filled = np.where(np.isnan(holed), X[kept, 1, 1].mean(), X)
    imputed = fit(np.ma.masked_invalid(holed), response, missing="impute")
    close(imputed.predict(holed), fit(filled, weights=np.arange(100) != 8).predict(filled))


def test_a_cell_that_no_sample_has_is_a_gap_and_a_frozen_one_stays_frozen():
    holed = X.copy()
    holed[:, 0, 0], holed[:, 2, 2], holed[5, 2, 2] = np.nan, 0.1, np.nan
    samples = check_samples(table(holed), y, "gaussian", missing="drop")
    assert samples.weights.sum() == 99
    assert "b5" in samples.notes[0]
    assert np.ptp(check_samples(holed, y, "gaussian", missing="impute").X[:, 2, 2]) == 0
    with pytest.raises(ValueError, match="Unknown missing 'skip'"):
        check_samples(holed, y, "gaussian", missing="skip")


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2024-01-01", periods=100, tz="UTC"),
        np.arange(100).astype("datetime64[D]"),
        [f"run {i}" for i in range(100)],
        pd.Categorical.from_codes(range(100), list(map(str, SHUFFLE)), ordered=True),
    ],
)
def test_any_sortable_values_give_an_order(times):
    shuffled = [times[i] for i in SHUFFLE] if isinstance(times, list) else times[SHUFFLE]
    assert np.array_equal(check_samples(X, y, "gaussian", order=shuffled).order, SHUFFLE)


@pytest.mark.parametrize("keyword", ["groups", "order"])
def test_groups_and_order_are_checked(keyword):
    with pytest.raises(ValueError, match=rf"{keyword} has shape \(99,\)"):
        check_samples(X, y, "gaussian", **{keyword: range(99)})
    for blank in (None, np.nan, "", pd.NA, pd.NaT):
        with pytest.raises(ValueError, match=f"{keyword} is blank at sample 99"):
            check_samples(X, y, "gaussian", **{keyword: [*IDS[:99], blank]})


def test_plain_arrays_import_neither_pandas_nor_xarray():
    program = (
        "import sys, numpy as np; from jaxpmr.preprocessing.samples import check_samples;"
        "check_samples(np.eye(4), range(4), 'gaussian', covariates=list('abab'), groups=list('aabb'));"
        "sys.exit('pandas' in sys.modules or 'xarray' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_imputed_cells_have_a_gradient_in_the_weights():
    holed = X.copy()
    holed[1, 2, 2] = np.nan

    def filled(weights):
        return check_samples(holed, y, "gaussian", weights, missing="impute").X[1, 2, 2]

    others = holed[:, 2, 2]
    close(jax.grad(filled)(np.ones(len(X))), np.nan_to_num(others - np.nanmean(others)) / 99)
