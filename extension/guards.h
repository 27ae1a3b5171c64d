/*-------------------------------------------------------------------------
 *
 * guards.h
 *		Every protection of the access method, listed once.
 *
 * An entry gives the guard's name, the builds that have it (BOTH, PAPER or
 * HARDENED) and what it does.  Code tests one with GUARD(name), which is a
 * compile-time constant; "make WITHOUT=name" turns it off.  Tools parse this
 * file, so keep each entry on one line.  There is deliberately no include
 * guard: the includer defines the macro.
 *
 *-------------------------------------------------------------------------
 */
EPISTEMIC_GUARD(rules, BOTH, "a written row must meet R1 to R5")
EPISTEMIC_GUARD(kind_rank, BOTH, "kind is compared before specificity and confidence")
EPISTEMIC_GUARD(slot_lock, BOTH, "a writer waits for uncommitted writers of the same slot")
EPISTEMIC_GUARD(first_committer, BOTH, "a tie goes to the earlier transaction, not to the lower content hash")
EPISTEMIC_GUARD(multi_insert, BOTH, "rows of a COPY batch are checked like any other")
EPISTEMIC_GUARD(update, BOTH, "UPDATE is checked and cannot change kind, specificity or confidence")
EPISTEMIC_GUARD(delete, BOTH, "DELETE is refused")
EPISTEMIC_GUARD(speculative, BOTH, "rows of INSERT ... ON CONFLICT are checked like any other")
EPISTEMIC_GUARD(wal_annotation, PAPER, "each insert leaves a marker in the WAL; not load-bearing")
EPISTEMIC_GUARD(entitlement, HARDENED, "a writer cannot claim a higher kind than it was granted")
EPISTEMIC_GUARD(stamp, HARDENED, "the engine sets the sys_time of a new row")
EPISTEMIC_GUARD(value_bounds, HARDENED, "confidence is in [0, 1] and specificity is not negative")
EPISTEMIC_GUARD(all_incumbents, HARDENED, "a new row meets every live row that it overlaps, those of its own statement included")
EPISTEMIC_GUARD(null_valid_time, HARDENED, "a NULL valid_time counts as all time")
EPISTEMIC_GUARD(commit_order, HARDENED, "the incumbent keeps a tie even against an older transaction ID")
EPISTEMIC_GUARD(frozen_history, HARDENED, "UPDATE cannot change a slot, a sys_time or a closed row")
EPISTEMIC_GUARD(corrections, HARDENED, "changing value, sources or valid_time takes entitlement and passes the rules and the lattice")
EPISTEMIC_GUARD(private_audit, HARDENED, "writers have no rights on the audit log")
EPISTEMIC_GUARD(truncate, HARDENED, "a table that holds rows cannot be truncated")
EPISTEMIC_GUARD(rewrite, HARDENED, "a table rewrite copies every row's nine columns unchanged into logged storage")
EPISTEMIC_GUARD(access_method, HARDENED, "a table cannot be moved to another access method")
EPISTEMIC_GUARD(shape, HARDENED, "the nine columns cannot be renamed, dropped or retyped")
EPISTEMIC_GUARD(inheritance, HARDENED, "inheritance and partitioning cannot add, remove or split facts")
EPISTEMIC_GUARD(placement, HARDENED, "every row lies in the partition that the bounds give its slot, whatever PostgreSQL checked")
EPISTEMIC_GUARD(cascade, HARDENED, "temporary objects and other extensions cannot take part of a table with them")
