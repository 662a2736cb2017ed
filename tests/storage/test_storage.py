"""Saved models and fits come back exactly, and files that cannot are refused clearly."""

import dataclasses
import datetime
import json
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxhmm
from jaxhmm import HMM, Chain, Data
from jaxhmm.emissions import FAMILIES
from jaxhmm.execution import Placement, Source
from jaxhmm.results import any_collapse, findings_of
from jaxhmm.solvers import ORIGINS, STATUSES, Layout
from jaxhmm.storage import _batches, _migration
from jaxhmm.storage._vocabulary import RECORDS
from tests.examples import also_in_parallel
from tests.saved import cases


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.jaxhmm"


def assert_same(a, b):
    """To the bit, with the same classes and static fields."""
    (left, form), (right, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    assert form == other
    for x, y in zip(map(np.asarray, left), map(np.asarray, right), strict=True):
        assert (x.dtype, x.shape, x.tobytes()) == (y.dtype, y.shape, y.tobytes())


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    change(manifest)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"manifest.json": json.dumps(manifest)}).items():
            archive.writestr(name, content)


@also_in_parallel
def test_a_hard_model_keeps_its_values_masks_labels_and_likelihood(path, recursion):
    model, data = cases.hard_model(), Data.from_frame(cases.FRAME, ["y", "mood"])
    jaxhmm.save(model, path)
    loaded = jaxhmm.load(path)
    assert_same(loaded, model)
    assert loaded.chain.transition[0, 0, 1] == 0
    assert loaded.chain.transition[1, 1, 0] == pytest.approx(1e-300, rel=1e-12, abs=0)
    assert loaded.emission["mood"].categories == cases.MOODS
    assert loaded.n_parameters == model.n_parameters == 13
    assert loaded.log_likelihood(data, recursion=recursion) == model.log_likelihood(
        data, recursion=recursion
    )


@pytest.mark.parametrize("name", cases.MODELS | cases.SINCE_VERSION_3)
def test_every_form_of_model_round_trips_and_opens_from_every_version(path, name):
    model = (cases.MODELS | cases.SINCE_VERSION_3)[name]
    jaxhmm.save(path, model)
    assert_same(jaxhmm.load(path), model)
    for folder in cases.FOLDERS[2 * (name in cases.SINCE_VERSION_3) :]:
        old = jaxhmm.load(folder / f"{name}.jaxhmm")
        assert eqx.tree_equal(old, model, rtol=1e-12, atol=1e-14)


def test_the_vocabulary_covers_every_family_and_field():
    assert all(RECORDS[name][0] is family for name, family in FAMILIES.items())
    for cls, names in RECORDS.values():
        fields = getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]
        assert set(names.values()) == set(fields)


@pytest.mark.parametrize("folder", cases.FOLDERS[1:], ids=lambda folder: folder.name)
def test_saved_fits_open_and_go_on(folder):
    fits = jaxhmm.load(folder / "fits.jaxhmm")
    assert list(fits.labels) == ["007", "7", "Müller"] and set(fits.status) == {"max_iterations"}
    assert list(fits[1].starts["origin"][:2]) == ["quantiles of level", "clusters"]
    assert fits[2].score(fits[2].data) == pytest.approx(fits.log_likelihood[2], abs=1e-9)
    assert fits[2].trace[-1] == pytest.approx(fits.log_likelihood[2])


@pytest.mark.parametrize("folder", cases.FOLDERS, ids=lambda folder: folder.name)
def test_a_saved_fit_opens_and_goes_on(folder):
    fit = jaxhmm.load(folder / "fit.jaxhmm")
    assert (fit.status, fit.n_parameters, len(fit.trace)) == ("max_iterations", 7, 3)
    assert fit.score(fit.data) == pytest.approx(fit.log_likelihood, abs=1e-9)
    index, expected = fit.smooth().index, cases.panel().index
    assert (list(index), index.names) == (list(expected), expected.names)
    assert "did not converge" in fit.summary()
    assert [(f.code, f.message) for f in findings_of(fit)] == [("max_iterations", *fit.warnings)]
    assert jaxhmm.fit(fit.data, start=fit).log_likelihood > fit.log_likelihood


def test_an_old_batch_keeps_its_slopes_and_its_failed_series():
    fits = jaxhmm.load(cases.FOLDERS[2] / "fits_with_faults.jaxhmm")
    assert [fit is None for fit in fits] == [False, True, False, False]
    assert "missing" in fits.to_frame()["error"][1] and np.isnan(fits.model.emission.mean[1]).all()
    for fit in (fits[0], fits[3]):
        assert fit.model.log_likelihood(fit.data) == pytest.approx(fit.log_likelihood, abs=1e-8)


def test_an_old_collapsed_fit_is_still_known_as_one():
    fit = jaxhmm.load(cases.FOLDERS[2] / "collapsed_fit.jaxhmm")
    codes = ["too_many_states", "collapsed_variance", "empty_state", "unvisited_histories"]
    assert [finding.code for finding in findings_of(fit)] == codes
    assert any_collapse(findings_of(fit))


def saved_parameters(node):
    """Yield the file of each parameter in a manifest, in the order of the file."""
    if isinstance(node, dict) and "unconstrained" in node:
        yield node["unconstrained"]["file"]
    elif isinstance(node, dict | list):
        for part in node.values() if isinstance(node, dict) else node:
            yield from saved_parameters(part)


@pytest.mark.parametrize("name", cases.MODELS | cases.SINCE_VERSION_3)
def test_a_point_has_the_order_that_old_batches_were_saved_in(name):
    """If this fails, the migration of `Fits` must reorder the entries of their points."""
    file = cases.FOLDERS[2] / f"{name}.jaxhmm"
    with zipfile.ZipFile(file) as archive:
        content = json.loads(archive.read("manifest.json"))["content"]
        arrays = [np.load(archive.open(member)).ravel() for member in saved_parameters(content)]
    assert np.array_equal(Layout(jaxhmm.load(file)).template_point, np.concatenate(arrays))


def test_regression_terms_have_the_order_that_old_batches_were_saved_in():
    chain = Chain(
        jaxhmm.LogitInitial(np.zeros((2, 3)), ["d", "b"]),
        jaxhmm.LogitTransitions(np.zeros((2, 2, 3)), ["c", "b"]),
    )
    model = HMM(chain, jaxhmm.Normal([0, 1], 1, np.zeros((2, 2)), ["e", "a"]))
    assert list(Layout(model).terms) == ["d", "b", "c", "e", "a"]


def test_saved_batches_do_not_depend_on_the_numbering_of_statuses_and_origins(path, monkeypatch):
    fits = jaxhmm.load(cases.FOLDERS[2] / "fits.jaxhmm")
    renumbered = dataclasses.replace(
        fits,
        _origins=len(ORIGINS) - 1 - fits._origins,
        _outcome=fits._outcome._replace(
            scores=(scores := fits._outcome.scores)._replace(
                status=len(STATUSES) - 1 - scores.status
            )
        ),
    )
    with monkeypatch.context() as patch:
        patch.setattr(_batches, "ORIGINS", ORIGINS[::-1])
        patch.setattr(_batches, "STATUSES", STATUSES[::-1])
        jaxhmm.save(renumbered, path)
    loaded = jaxhmm.load(path)
    assert_same(
        (loaded._outcome, loaded._origins, loaded._summary),
        (fits._outcome, fits._origins, fits._summary),
    )


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("collapsed variance: the slopes on .scale[0] regularised at", "collapsed_variance"),
        ("2 of 32 starts scored higher only by a collapsed variance", "collapsed_starts"),
        ("covariate 'age' is too far from 0 for float32 to find", "uncentred_covariate"),
        ("state 1 is empty: no observation belongs to it", "empty_state"),
        ("something else", "other"),
    ],
)
def test_the_warnings_of_an_old_fit_get_their_codes(message, code):
    finding = _migration._as_finding(message)
    assert (finding.code, finding.message) == (code, message)
    assert bool(finding.meaning) == (code != "other")


def test_findings_are_saved_with_their_codes_and_data(path):
    with pytest.warns(jaxhmm.FitWarning):
        fit = jaxhmm.fit(np.ones(20), 2, starts=1)
    jaxhmm.save(fit, path)
    found = {finding.code: finding.data for finding in findings_of(jaxhmm.load(path))}
    assert found["too_many_states"] == {"states": 2, "values": 1}
    assert found["collapsed_variance"]["parameters"] == ["scale[0]", "scale[1]"]
    assert findings_of(jaxhmm.load(path)) == findings_of(fit)


@pytest.fixture(scope="module")
def fit():
    return jaxhmm.fit(cases.panel(), 2, starts=1)


def test_a_fit_round_trips(path, fit):
    jaxhmm.save(fit, path)
    loaded = jaxhmm.load(path)
    assert_same((loaded.model, loaded.trace, loaded.data), (fit.model, fit.trace, fit.data))
    pd.testing.assert_frame_equal(loaded.starts, fit.starts, check_exact=True)
    pd.testing.assert_frame_equal(loaded.smooth(), fit.smooth(), check_exact=True)
    assert (loaded.summary(), loaded.bic) == (fit.summary(), fit.bic)


def test_data_can_be_left_out_and_data_in_parts_are(path, fit):
    in_parts = dataclasses.replace(fit, _source=Source([fit.data], Placement()))
    for saved, options in [(fit, {"data": False}), (in_parts, {})]:
        jaxhmm.save(saved, path, **options)
        with pytest.raises(ValueError, match="saved without its data"):
            jaxhmm.load(path).smooth()
        assert jaxhmm.load(path).smooth(fit.data).equals(fit.smooth())


def holding(fit, data):
    return dataclasses.replace(fit, _source=Source(data, Placement()))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(5, 11, 2),
        pd.Index([0.5, np.nan, 2], name=3),
        pd.Index(["007", "7", None], name="code"),
        pd.Index([1, "1", (2, "b")]),
        pd.Index([1, None, 3], dtype="Int64"),
        pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Rome"),
        pd.bdate_range("2024-01-05", periods=3, unit="s"),
        pd.period_range("2024Q1", periods=3, freq="Q"),
        pd.to_timedelta([1, 2, 5], unit="s"),
        pd.CategoricalIndex(["pre", "mid", "post"], ["pre", "mid", "post"], ordered=True),
        pd.MultiIndex.from_product([["a"], [1, 2, 3]], names=["x", "y"]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_labels_of_every_kind(path, fit, index):
    data = Data.series(pd.Series([1.0, np.nan, 3.0], index))
    jaxhmm.save(holding(fit, data), path)
    pd.testing.assert_frame_equal(jaxhmm.load(path).data.to_frame(), data.to_frame())


def test_ragged_weighted_data_with_covariates_and_known_states(path, fit):
    lengths = [3] * 40 + [900]
    series = [np.arange(n, dtype=np.float32) for n in lengths]
    known = [np.where(y == 1, 1, -1) for y in series]
    data = Data.panel(series, None, np.arange(41.0), {"x": series}, known_states=known)
    jaxhmm.save(holding(fit, data), path)
    assert len(data._blocks) == 2
    assert_same(jaxhmm.load(path).data, data)


class Laplace(jaxhmm.Emission):
    location: jax.Array
    extra: object = None
    covariates: tuple = eqx.field(static=True, default=("age",))

    def log_density(self, y, covariates):
        return -abs(y[0] - self.location) - np.log(2)


def test_a_family_of_ones_own_must_be_supplied(path):
    extra = {"layer": eqx.nn.Linear(1, 2, key=jax.random.key(0)), "sizes": [1, np.int8(2)]}
    model = HMM(cases.CHAIN, Laplace(jax.numpy.array([0.1, 2], "float32"), extra))
    jaxhmm.save(model, path)
    assert_same(jaxhmm.load(path, families=[Laplace, eqx.nn.Linear]), model)
    with pytest.raises(ValueError, match=r"'Laplace'.*families="):
        jaxhmm.load(path, families=[eqx.nn.Linear])
    changed = dataclasses.make_dataclass("Laplace", ["centre"])
    with pytest.raises(ValueError, match="saved with fields"):
        jaxhmm.load(path, families=[changed, eqx.nn.Linear])


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    jaxhmm.save(cases.hard_model(), path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="type function cannot be saved"):
        jaxhmm.save(HMM(cases.CHAIN, Laplace(np.zeros(2), lambda: 0)), path)
    with pytest.raises(TypeError, match="an HMM, a Fit or Fits"):
        jaxhmm.save(Chain(1.0, [0.5, 0.5]), path)

    def fill_the_disk(draft, data):
        with draft.open("wb") as file:
            file.write(data[:10])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(ValueError, match="No space left"):
        jaxhmm.save(cases.MODELS["gamma"], path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_damage_is_never_read_as_another_model(path):
    model = cases.MODELS["gamma"]
    jaxhmm.save(model, path)
    sound = path.read_bytes()
    for at in range(0, len(sound), 7):
        path.write_bytes(sound[:at])
        with pytest.raises(ValueError, match="damaged"):
            jaxhmm.load(path)
        path.write_bytes(sound[:at] + bytes([sound[at] ^ 0x55]) + sound[at + 1 :])
        try:
            assert_same(jaxhmm.load(path), model)  # A date or a padding bit does not matter.
        except ValueError as error:
            assert "damaged" in str(error)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda manifest: manifest.update(version=5), "version 5.*upgrade"),
        (lambda manifest: manifest.update(format="other"), "not a model saved by jaxhmm"),
        (lambda manifest: manifest["content"].pop("chain"), "damaged"),
        (lambda manifest: manifest["content"].update(chain=3), "damaged"),
        (lambda manifest: manifest["content"].update(type="pathlib.Path"), "damaged"),
    ],
)
def test_a_newer_or_altered_file_is_refused(path, change, message):
    jaxhmm.save(cases.hard_model(), path)
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        jaxhmm.load(path)
