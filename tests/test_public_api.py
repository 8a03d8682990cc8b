"""The public names, signatures and config keys are those on record.

After a change, record it with `python tests/test_public_api.py`, so that it shows in the commit.
What has been released is frozen apart from this record, in `tests/releases`.
"""

import dataclasses
import importlib
import inspect
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests" / "public_api.txt"
MODULES = [
    "",
    ".messages",
    ".models",
    ".networks",
    ".smoothers",
    ".tracking",
    ".metrics",
    ".data",
    ".inference",
    ".training",
    ".app.graph",
]


def ours(value):
    return getattr(value, "__module__", "").startswith("torchmbf")


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def members(cls):
    """What a class defines, with what it inherits from our classes that are not public."""
    recorded = {above for base in public_classes() & {*cls.__mro__[1:]} for above in base.__mro__}
    bases = [cls, *(base for base in cls.__mro__[1:] if ours(base) and base not in recorded)]
    found = {}
    for base in reversed(bases):
        found |= dict.fromkeys(inspect.get_annotations(base)) | vars(base)
    if dataclasses.is_dataclass(cls):
        found |= dict.fromkeys(field.name for field in dataclasses.fields(cls))
    for name, value in sorted(found.items()):
        if not name.startswith("_"):
            yield name + (signature(value) if inspect.isfunction(value) else "")


def public_objects():
    for suffix in MODULES:
        module = importlib.import_module(f"torchmbf{suffix}")
        for name in sorted(module.__all__):
            yield f"{module.__name__}.{name}", getattr(module, name)


def public_classes():
    return {value for _, value in public_objects() if inspect.isclass(value)}


def names():
    for name, value in public_objects():
        if inspect.isclass(value):
            constructed = ours(value.__init__) or hasattr(value, "_fields")
            yield name + (signature(value) if constructed else "")
            yield from (f"{name}.{member}" for member in members(value))
        else:
            yield name + (signature(value) if inspect.isfunction(value) else "")


def keys(tree, prefix=""):
    for key, value in tree.items():
        if key in ("defaults", "hydra", "_target_"):
            continue
        yield from (
            keys(value, f"{prefix}{key}.") if value and type(value) is dict else [prefix + key]
        )


def config_keys():
    for path in sorted((ROOT / "conf").rglob("*.yaml")):
        name = path.relative_to(ROOT / "conf").with_suffix("").as_posix()
        if not name.startswith("hydra/"):
            yield f"conf {name}"
            yield from (f"conf {name}: {key}" for key in keys(yaml.safe_load(path.read_text())))


def surface():
    return [*names(), *config_keys()]


def test_nothing_on_record_has_gone_or_changed():
    assert set(RECORD.read_text().splitlines()) - set(surface()) == set()


def test_nothing_is_public_that_is_not_on_record():
    assert set(surface()) - set(RECORD.read_text().splitlines()) == set()


if __name__ == "__main__":
    RECORD.write_text("\n".join(surface()) + "\n")
