"""Whatever a release made public is still there, and takes the same arguments."""

import dataclasses
import json
from pathlib import Path
from typing import Annotated

import pytest
import typer

import jaxhmm
from tests.released import surface

SNAPSHOTS = sorted((Path(__file__).parent / "released").glob("*.json"))


def test_every_released_name_and_argument_remains():
    now = surface.surface()
    found = {path.stem: surface.broken(json.loads(path.read_text()), now) for path in SNAPSHOTS}
    assert "0205c99" in found
    changes = [f"{commit}: {line}" for commit, lines in found.items() for line in lines]
    # Every recursion gives the same likelihood, so no program depends on this default.
    assert changes == [
        "0205c99: $ jaxhmm demo: --recursion defaulted to 'auto', and now to 'bartolucci'"
    ]


def test_removals_from_the_package_are_caught(monkeypatch):
    before = surface.names(jaxhmm)
    monkeypatch.setattr(jaxhmm, "__all__", [name for name in jaxhmm.__all__ if name != "save"])
    monkeypatch.setattr(jaxhmm, "load", lambda path: None)
    monkeypatch.delattr(next(c for c in jaxhmm.Fit.__mro__ if "aic" in vars(c)), "aic")
    assert sorted(surface.broken(before, surface.names(jaxhmm))) == [
        "jaxhmm.Fit.aic is gone",
        "jaxhmm.load: families is gone",
        "jaxhmm.save is gone",
    ]


def test_a_keyword_that_is_no_longer_passed_on_is_caught(monkeypatch):
    def refusing(*arguments, **options):
        if "seed" in options:
            raise ValueError("unknown option 'seed'")

    monkeypatch.setattr(jaxhmm, "fit_many", lambda *arguments, **options: None)
    monkeypatch.setattr(jaxhmm, "select", jaxhmm.fit_many)
    before = surface.passed_on()
    monkeypatch.setattr(jaxhmm, "select", refusing)
    assert surface.broken(before, surface.passed_on()) == ["jaxhmm.select(seed=) is gone"]


def changes(monkeypatch, old, new, name="thing"):
    """What is reported when a public name goes from one value to another."""

    def described(value):
        monkeypatch.setattr(jaxhmm, name, value, raising=False)
        return surface.names(jaxhmm)

    monkeypatch.setattr(jaxhmm, "__all__", [name])
    return "; ".join(surface.broken(described(old), described(new)))


@pytest.mark.parametrize(
    ("new", "complaint"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, None),
        (lambda a=0, b=1, c=2: None, None),
        (lambda a, b=1, *, c=2, _private=None: None, None),
        (lambda a, b=1: None, "c is gone"),
        (lambda a, b=1, **options: None, "c is gone"),
        (lambda a, d=0, b=1, *, c=2: None, "b has moved"),
        (lambda a, *, b=1, c=2: None, "b was positional_or_keyword"),
        (lambda a, /, b=1, *, c=2: None, "a was positional_or_keyword"),
        (lambda a, b=2, *, c=2: None, "b defaulted to 1"),
        (lambda a, b, *, c=2: None, "b defaulted to 1"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
        (0, "no longer callable"),
    ],
)
def test_changes_to_arguments(monkeypatch, new, complaint):
    found = changes(monkeypatch, lambda a, b=1, *, c=2: None, new)
    assert complaint in found if complaint else not found


def record(fields, bases=(), **members):
    cls = dataclasses.make_dataclass("Record", fields, bases=bases, namespace=members)
    cls.__module__ = "jaxhmm"
    return cls


def test_the_members_of_a_result_may_move_but_not_go(monkeypatch):
    def returning(cls):
        def function() -> cls: ...

        return function

    old = returning(record(["a", "b", "_c"]))
    moved = record(["_d"], (record(["a"]),), b=property(lambda self: 0))
    assert not changes(monkeypatch, old, returning(moved))
    assert changes(monkeypatch, old, returning(record(["a"]))) == "jaxhmm.thing().b is gone"
    assert "now callable" in changes(monkeypatch, old, returning(record(["a"], b=lambda self: 0)))


def test_only_a_class_that_users_receive_may_need_new_private_arguments(monkeypatch):
    old, new = record(["a", "_b"]), record(["_c", "a"])
    assert not changes(monkeypatch, old, new, "Stream")
    assert "_c is new and required" in changes(monkeypatch, old, new, "Chain")


def test_removals_from_the_command_line_are_caught():
    def described(**commands):
        app = typer.Typer(add_completion=False)
        app.callback()(lambda: None)
        for name, function in commands.items():
            app.command(name)(function)
        return surface.commands(app)

    def old(file: str, seed: int = 0, out: str = ""): ...
    def new(seed: Annotated[int, typer.Option()], out: str = "", more: int = 0): ...

    assert surface.broken(described(fit=old, run=old), described(fit=new, other=new)) == [
        "$ jaxhmm fit: file is gone",
        "$ jaxhmm fit: --seed defaulted to 0, and now to nothing",
        "$ jaxhmm run is gone",
    ]
