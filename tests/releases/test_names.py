"""Every call that was valid in a release is valid now, and means the same.

Each release's `names.txt` is frozen. A signature may gain arguments with defaults, and a member may
move to a base class.
"""

import ast
import importlib
import inspect
import re
from pkgutil import resolve_name

import pytest

from tests.releases.stored import RELEASES
from tests.test_public_api import config_keys, public_objects, signature


def arguments(text):
    """The positional and keyword-only arguments with their defaults, and which stars there are."""
    found = ast.parse(f"def f{re.sub(r'<.*?>', '...', text)}: pass").body[0].args
    names = [x.arg for x in (*found.posonlyargs, *found.args)]
    defaults = [None] * (len(names) - len(found.defaults)) + found.defaults
    positional, named = (
        {name: default and ast.unparse(default) for name, default in zip(*pair, strict=True)}
        for pair in ((names, defaults), ([x.arg for x in found.kwonlyargs], found.kw_defaults))
    )
    stars = {star for star, arg in (("*", found.vararg), ("**", found.kwarg)) if arg}
    return positional, named, stars, len(found.posonlyargs)


def accepts(now, then):
    """Whether the signature `now` takes every call that `then` took, with the same defaults."""
    (positional, named, stars, unnamed), (old_positional, old_named, old_stars, old_unnamed) = map(
        arguments, (now, then)
    )
    new, old = positional | named, old_positional | old_named
    in_front = list(positional)[: None if "*" in old_stars else len(old_positional)]
    return (
        in_front == list(old_positional)
        and stars >= old_stars
        and unnamed <= old_unnamed
        and all(name in new and default in (None, new[name]) for name, default in old.items())
        and all(new[name] is not None for name in new.keys() - old.keys())
    )


def is_kept(line, public, keys):
    if line.startswith("conf "):
        return line in keys
    if line.startswith("import "):
        return imports(line.removeprefix("import "), public)
    path, bracket, rest = line.partition("(")
    owner, _, member = path.rpartition(".")
    if path in public:
        value = public[path]
    elif not inspect.isclass(cls := public.get(owner)):
        return False
    elif hasattr(cls, member):
        value = getattr(cls, member)
    else:  # An attribute of the instances is declared by its annotation.
        return not bracket and any(member in inspect.get_annotations(x) for x in cls.__mro__)
    return not bracket or accepts(signature(value), bracket + rest)


def imports(path, public):
    """Whether the path is a package, or `from module import name` gives a public object."""
    module, _, name = path.rpartition(".")
    try:
        value = getattr(importlib.import_module(module), name, None) or resolve_name(path)
    except (ImportError, AttributeError):
        return False
    return inspect.ismodule(value) or any(value is x for x in public.values())


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_nothing_released_has_gone_or_changed(release):
    public, keys = dict(public_objects()), set(config_keys())
    lines = (RELEASES[release] / "names.txt").read_text().splitlines()
    assert [line for line in lines if not is_kept(line, public, keys)] == []


@pytest.mark.parametrize(
    ("now", "kept"),
    [
        ("(a, b=1, *, c=2)", True),
        ("(a, b=1, d=0, *, e=None, c=2)", True),
        ("(a=0, b=1, c=2, **options)", True),
        ("(a, d=0, b=1, *, c=2)", False),
        ("(a, *, b=1, c=2)", False),
        ("(a, /, b=1, *, c=2)", False),
        ("(x, b=1, *, c=2)", False),
        ("(a, b, *, c=2)", False),
        ("(a, b=1, *, c=3)", False),
        ("(a, b=1, *, c=2, d)", False),
        ("(a, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_arguments_with_defaults(now, kept):
    assert accepts(now, "(a, b=1, *, c=2)") == kept


@pytest.mark.parametrize(
    ("line", "kept"),
    [
        ("torchmbf.EKF.forward(observations)", True),
        ("torchmbf.EKF.forward(readings)", False),
        ("torchmbf.EKF.gone", False),
        ("torchmbf.Gone", False),
        ("import torchmbf.gone.EKF", False),
        ("import torchmbf.models.Gone", False),
        ("conf config: gone", False),
    ],
)
def test_a_member_may_be_inherited_but_nothing_may_go(line, kept):
    assert is_kept(line, dict(public_objects()), set()) == kept
