"""Every callback of PostgreSQL's TableAmRoutine: what it can do to the facts, and why that is safe."""

from enum import StrEnum
from typing import NamedTuple


class Class(StrEnum):
    WRITE = "write"  # adds, changes or removes a row
    WHOLESALE = "wholesale"  # can discard every row at once
    UPKEEP = "upkeep"  # writes pages, but leaves the visible rows as they were
    READ = "read"
    POLICY = "policy"  # answers a question and touches no page


class Entry(NamedTuple):
    kind: Class
    reason: str
    unreachable: bool = False  # no SQL reaches it on a table of this access method


_W, _X, _U, _R, _P = Class

CALLBACKS = {
    "slot_callbacks": Entry(_P, "names the type of tuple slot"),
    "scan_begin": Entry(_R, "opens a scan"),
    "scan_end": Entry(_R, "frees a scan"),
    "scan_rescan": Entry(_R, "restarts a scan"),
    "scan_getnextslot": Entry(_R, "returns the next visible row; it may prune versions that nobody can see"),
    "scan_set_tidrange": Entry(_R, "limits a scan to a range of positions"),
    "scan_getnextslot_tidrange": Entry(_R, "returns the next visible row in that range"),
    "parallelscan_estimate": Entry(_P, "sizes a parallel scan's shared state"),
    "parallelscan_initialize": Entry(_R, "fills in that state"),
    "parallelscan_reinitialize": Entry(_R, "resets that state for another pass"),
    "index_fetch_begin": Entry(_R, "prepares to fetch the rows that an index points at"),
    "index_fetch_reset": Entry(_R, "releases the page held between fetches"),
    "index_fetch_end": Entry(_R, "frees the fetch state"),
    "index_fetch_tuple": Entry(_R, "follows an index entry to its visible version"),
    "tuple_fetch_row_version": Entry(_R, "fetches one version by position"),
    "tuple_tid_valid": Entry(_R, "says whether a position lies within the table"),
    "tuple_get_latest_tid": Entry(_R, "follows a row's updates to its newest version"),
    "tuple_satisfies_snapshot": Entry(_R, "says whether a snapshot sees a version"),
    "index_delete_tuples": Entry(
        _R, "says which index entries point at dead versions; the index removes them"
    ),
    "tuple_insert": Entry(_W, "checked against the rules and the lattice; evicts and audits"),
    "tuple_insert_speculative": Entry(_W, "checked like an insert; what it does to rivals is put off"),
    "tuple_complete_speculative": Entry(_W, "settles with the rivals, unless the row is withdrawn"),
    "multi_insert": Entry(_W, "every row of a COPY batch is checked like an insert"),
    "tuple_delete": Entry(_W, "always refused"),
    "tuple_update": Entry(_W, "refuses a new rank; hardened also checks slot, sys_time and content"),
    "tuple_lock": Entry(_U, "marks a version as locked and changes no column"),
    "finish_bulk_insert": Entry(_U, "ends a load whose rows have all been through an insert callback"),
    "relation_set_new_filelocator": Entry(
        _X, "gives the table empty storage, as TRUNCATE does; hardened refuses unless it was empty"
    ),
    "relation_nontransactional_truncate": Entry(
        _X, "empties the file in place; hardened refuses unless it was empty"
    ),
    "relation_copy_data": Entry(_U, "copies the files to another tablespace, block for block"),
    "relation_copy_for_cluster": Entry(_U, "copies every surviving version, and runs no expression on it"),
    "relation_vacuum": Entry(_U, "removes versions that nobody can see, and freezes others"),
    "scan_analyze_next_block": Entry(_R, "moves ANALYZE to its next page"),
    "scan_analyze_next_tuple": Entry(_R, "returns a row of ANALYZE's sample"),
    "index_build_range_scan": Entry(
        _R, "feeds an index build, whose expressions are the owner's code; it fails on paper"
    ),
    "index_validate_scan": Entry(_R, "the same, for the second pass of a concurrent build"),
    "relation_size": Entry(_R, "measures the files"),
    "relation_needs_toast_table": Entry(_P, "says whether long values can occur"),
    "relation_toast_am": Entry(_P, "answers heap, as pieces of long values are not facts"),
    "relation_fetch_toast_slice": Entry(
        _R, "is called on TOAST tables only, which are heap", unreachable=True
    ),
    "relation_estimate_size": Entry(_R, "estimates rows and pages for the planner"),
    "scan_bitmap_next_tuple": Entry(_R, "returns the next visible row of a bitmap scan"),
    "scan_sample_next_block": Entry(_R, "moves TABLESAMPLE to its next page"),
    "scan_sample_next_tuple": Entry(_R, "returns a row of that sample"),
}
