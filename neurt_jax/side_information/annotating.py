"""Join each file of side information to a table: as covariates, as controls or as families."""

from collections.abc import Sequence

from neurt_jax.analysis.inputs.controls import Marked
from neurt_jax.errors import InputError, counted
from neurt_jax.options import option
from neurt_jax.side_information import gene_sets, intervals, key_choice, keyed, keys
from neurt_jax.side_information.gene_sets import GeneSets
from neurt_jax.side_information.intervals import Intervals, Overlap
from neurt_jax.side_information.joined import Joined
from neurt_jax.side_information.key_choice import Side
from neurt_jax.side_information.keys import Match
from neurt_jax.side_information.opening import Opened, as_list, open_source
from neurt_jax.side_information.split_files import put_together
from neurt_jax.tables.io.table import Table
from neurt_jax.tables.schema.choosing import Chooser


def annotate(
    chooser: Chooser, sources: Sequence[object], named_keys: Sequence[str]
) -> list[Joined]:
    """From paths or frames. No two of their covariates, or of the table's, share a name."""
    files = put_together([open_source(s, f"annotation {n}") for n, s in enumerate(sources, 1)])
    found, mapping = _find_all(chooser, files, named_keys)
    taken, joined = {*chooser.finder.names}, []
    for number, (contents, label, stem) in enumerate(files):
        if isinstance(own := found[number], Overlap):
            one = intervals.join(own, label, stem)
        elif isinstance(contents, GeneSets):
            one = gene_sets.join(contents, own, label)
        else:
            assert isinstance(contents, Table)
            one = keyed.join(contents, own, chooser, label, stem, mapping[number])
        joined.append(_told(one, own).apart_from(taken, stem))
    return joined


def controls_in(chooser: Chooser, source: object, named_keys: Sequence[str]) -> Joined:
    """The rows that a file lists, or that lie in its intervals."""
    file = open_source(source, "the list of controls")
    try:
        found = _find(Side(chooser), file, ())
    except InputError:
        if not named_keys:  # They may be meant for another file, and so come second.
            raise
        found = _find(Side(chooser), file, named_keys)
    rows = found.interval >= 0 if isinstance(found, Overlap) else found.is_shared[found.of_rows]
    return _told(Joined(file.label, controls=Marked(f"listed in {file.stem}", rows)), found)


def families_in(chooser: Chooser, source: object) -> Joined:
    """Each interval of a file as a family."""
    contents, label, stem = open_source(source, "the families")
    file = keyed.as_intervals(contents) if isinstance(contents, Table) else contents
    if not isinstance(file, Intervals):
        raise InputError(
            f"{option('families')} takes a column's name or a file of intervals, and {label} has "
            "no chromosome, start and end"
        )
    overlap = intervals.locate(chooser, file, label)
    labels, several = intervals.families(overlap)
    warning = (
        f"{counted(several, 'row lies', 'rows lie')} in several intervals of {label}, and each was "
        "put in the family of the one that ends last. Give intervals that do not overlap"
    )
    return _told(
        Joined(label, warnings=(warning,) * bool(several), families=labels.alias(stem)), overlap
    )


def _told(joined: Joined, found: Match | Overlap) -> Joined:
    """With how many rows matched."""
    if not found.is_poor:
        return joined._replace(remarks=(found.remark, *joined.remarks))
    warning = f"a poor match: {found.remark}. Check that both name things in the same way"
    return joined._replace(warnings=(warning, *joined.warnings))


def _find(table: Side, file: Opened, named_keys: Sequence[str]) -> Match | Overlap:
    """By keys. A table that has none in common, and has intervals, goes by those."""
    contents, label, _ = file
    if isinstance(contents, Intervals):
        return intervals.locate(table.chooser, contents, label)
    if isinstance(contents, GeneSets):
        return keys.match(table, Side(Chooser(as_list(contents.genes))), label, named_keys)
    try:
        return keys.match(table, Side(Chooser(contents)), label, named_keys)
    except InputError:
        places = keyed.as_intervals(contents)
        if places is None or not intervals.place_columns(table.chooser, places):
            raise
    return intervals.locate(table.chooser, places, label)


def _find_all(
    chooser: Chooser, files: Sequence[Opened], named_keys: Sequence[str]
) -> tuple[dict[int, Match | Overlap], list[list[str]]]:
    """Each file's match; and its columns of IDs by which other files were joined."""
    table = Side(chooser)
    found: dict[int, Match | Overlap] = {}
    givers: dict[str, tuple[int, str]] = {}
    while waiting := [number for number in range(len(files)) if number not in found]:
        errors = []
        for number in waiting:
            contents, _, stem = files[number]
            try:
                own = found[number] = _find(table, files[number], named_keys)
            except InputError as error:  # A later file may map its IDs.
                errors.append(error)
                continue
            if len(found) < len(files) and isinstance(own, Match) and isinstance(contents, Table):
                for ids in keyed.other_ids(contents, own):
                    name = f"{stem}: {ids.name}" if table.has(ids.name) else ids.name
                    givers[name] = number, ids.name
                    table = table._replace(mapped=(*table.mapped, ids.alias(name)))
        if len(errors) == len(waiting):
            raise errors[0]
    for columns, _ in key_choice.named_keys(table, named_keys):
        for name in columns:
            table.column(name)  # A key that no file gave either is a mistake.
    used = [givers.get(own.key.name) for own in found.values() if isinstance(own, Match)]
    mapping = [[name for n, name in filter(None, used) if n == own] for own in range(len(files))]
    return found, mapping
