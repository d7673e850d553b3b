"""What a class saves: its declared fields, and the migrations that bring older ones up to date."""

import copy
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from torchsa.saving.checkpoints import FORMAT_VERSION, check_stamp, decode

Fields = dict[str, Any]
Method = TypeVar("Method", bound=Callable[[Any, Fields], None])


class Checkpointed:
    """An object that saves the fields that its classes declare, and no other attribute.

    Each class lists in `checkpointed` only the attributes that it adds. They are saved under their
    own names, unless it maps each saved name to its attribute.
    """

    checkpointed: tuple[str, ...] | Mapping[str, str] = ()
    # Those of the fields that hold a `Checkpointed` object of their own.
    _checkpointed_parts: tuple[str, ...] = ()

    def _blank_part(self, name: str, fields: Fields) -> "Checkpointed | None":
        """The object whose copy takes the saved part `name`, and supplies what is not saved."""
        return getattr(self, declared_fields(self)[name])

    def _check_loaded(self, attributes: Fields) -> None:
        """Refuse attributes, not yet set, that do not fit this object's options."""


def migration(*, from_format: int) -> Callable[[Method], Method]:
    """Mark a method that edits its class's saved fields, in place, into those of the next format.

    A class needs none for a format that left its fields alone, and may have several. They run for
    its subclasses too, bases first, and before those of its parts.
    """

    def marked(method: Method) -> Method:
        vars(method)["from_format"] = from_format
        return method

    return marked


def rename(fields: Fields, **new_names: str) -> None:
    """For a migration: move each field that a keyword names to its new name."""
    for old, new in new_names.items():
        fields[new] = fields.pop(old)


def declared_fields(owner: Checkpointed) -> dict[str, str]:
    """The attribute behind each saved name."""
    declared: dict[str, str] = {}
    for names in _in_each_class(owner, "checkpointed"):
        declared |= names if isinstance(names, Mapping) else zip(names, names)
    return declared


def saved_fields(owner: Checkpointed) -> Fields:
    """The declared fields, not copied, with each part as a dict of its own."""
    fields = {name: getattr(owner, attribute) for name, attribute in declared_fields(owner).items()}
    for name in _part_names(owner):
        if fields[name] is not None:
            fields[name] = saved_fields(fields[name])
    return fields


def loaded_attributes(owner: Checkpointed, saved: Any, version: int) -> Fields:
    """The attributes with which `owner` resumes from fields of that format. It stays unchanged."""
    return _as_attributes(owner, migrated(owner, saved, version), version)


def state_dict_attributes(owner: Checkpointed, state_dict: Any, kind: str) -> Fields:
    """The same, from fields that stand beside their stamp, where a user may have added entries."""
    version = check_stamp(state_dict, kind)
    fields, declared = migrated(owner, decode(dict(state_dict)), version), declared_fields(owner)
    return _as_attributes(owner, {name: fields[name] for name in fields.keys() & declared}, version)


def migrated(owner: Checkpointed, saved: Any, version: int) -> Fields:
    """A shallow copy of the fields `saved` in that format, as the present format has them."""
    fields = dict(saved) if isinstance(saved, Mapping) else {}
    # Not by `getattr`, or a subclass's migration would hide its base's of the same name.
    members = [member for cls in reversed(type(owner).__mro__) for member in vars(cls).values()]
    for step in range(version, FORMAT_VERSION):
        for member in members:
            if getattr(member, "from_format", None) == step:
                try:
                    member(owner, fields)
                except KeyError as error:
                    raise _mismatch(owner, lacking=error.args, added=()) from error
    return fields


def check_fields(owner: Checkpointed, saved: Collection[str], needed: Collection[str]) -> None:
    """Refuse, by their names, fields that are lacking or unknown."""
    if set(saved) != set(needed):
        raise _mismatch(owner, lacking=set(needed) - set(saved), added=set(saved) - set(needed))


def _as_attributes(owner: Checkpointed, fields: Fields, version: int) -> Fields:
    declared = declared_fields(owner)
    check_fields(owner, fields, declared)
    attributes = {attribute: fields[name] for name, attribute in declared.items()}
    for name in _part_names(owner):
        part = copy.copy(owner._blank_part(name, fields))  # noqa: SLF001
        if part is not None:
            vars(part).update(loaded_attributes(part, fields[name], version))
        attributes[declared[name]] = part
    owner._check_loaded(attributes)  # noqa: SLF001
    return attributes


def _part_names(owner: Checkpointed) -> list[str]:
    return [name for names in _in_each_class(owner, "_checkpointed_parts") for name in names]


def _in_each_class(owner: Checkpointed, declaration: str) -> list[Any]:
    return [vars(cls).get(declaration, ()) for cls in reversed(type(owner).__mro__)]


def _mismatch(owner: Checkpointed, lacking: Collection[str], added: Collection[str]) -> ValueError:
    faults = " and ".join(
        f"{verb} {sorted(names, key=str)}"
        for verb, names in (("lack", lacking), ("add", added))
        if names
    )
    return ValueError(
        f"The checkpoint and this {type(owner).__name__} differ in their fields: the saved ones "
        f"{faults}. A state that lacks or adds a field cannot be resumed. Load it whole, into an "
        "object built like the one that saved it."
    )
