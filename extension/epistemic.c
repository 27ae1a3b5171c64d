/*-------------------------------------------------------------------------
 *
 * epistemic.c
 *		The module's only translation unit.
 *
 * Parsing the server's headers costs more than compiling any one of these
 * files, and a test run builds dozens of variants, so they are compiled
 * together.  Each still includes what it needs and compiles on its own.
 *
 *-------------------------------------------------------------------------
 */
#include "common/handler.c"
#include "common/kind.c"
#include "common/lattice.c"
#include "common/period.c"
#include "common/row.c"
#include "common/rules.c"

#ifdef EPISTEMIC_STRESS
#include "common/stress.c"
#endif
#ifdef EPISTEMIC_SWITCHES
#include "common/switches.c"
#endif
#ifdef EPISTEMIC_TRACE
#include "common/trace.c"
#endif

#if EPISTEMIC_HARDENED
#include "hardened/adopt.c"
#include "hardened/arbitrate.c"
#include "hardened/audit.c"
#include "hardened/audit_id.c"
#include "hardened/callbacks.c"
#include "hardened/catalog.c"
#include "hardened/command.c"
#include "hardened/confine.c"
#include "hardened/correct.c"
#include "hardened/cursors.c"
#include "hardened/ddl.c"
#include "hardened/dependents.c"
#include "hardened/digest.c"
#include "hardened/erase.c"
#include "hardened/evict.c"
#include "hardened/extensions.c"
#include "hardened/incumbents.c"
#include "hardened/index_build.c"
#include "hardened/index_ddl.c"
#include "hardened/insert.c"
#include "hardened/links.c"
#include "hardened/log_reading.c"
#include "hardened/log_restore.c"
#include "hardened/logs.c"
#include "hardened/own_rows.c"
#include "hardened/placement.c"
#include "hardened/planting.c"
#include "hardened/preload.c"
#include "hardened/registry.c"
#include "hardened/removal.c"
#include "hardened/replica_close.c"
#include "hardened/replica_delete.c"
#include "hardened/replica_log.c"
#include "hardened/replica_names.c"
#include "hardened/replica_sync.c"
#include "hardened/replica_trigger.c"
#include "hardened/replica_wire.c"
#include "hardened/rewrite.c"
#include "hardened/rights.c"
#include "hardened/row_json.c"
#include "hardened/rows.c"
#include "hardened/running.c"
#include "hardened/slot_index.c"
#include "hardened/slot_leaf.c"
#include "hardened/slot_scan.c"
#include "hardened/statistics.c"
#include "hardened/structure.c"
#include "hardened/tie_break.c"
#include "hardened/update.c"
#include "hardened/update_members.c"
#include "hardened/update_parts.c"
#include "hardened/update_rights.c"
#include "hardened/vacancies.c"
#include "hardened/verify.c"
#include "hardened/verify_index.c"
#include "hardened/verify_records.c"
#include "hardened/verify_rows.c"
#include "hardened/write.c"
#include "hardened/writer.c"
#else
#include "paper/callbacks.c"
#include "paper/conflict.c"
#include "paper/queries.c"
#include "paper/wal.c"
#endif
