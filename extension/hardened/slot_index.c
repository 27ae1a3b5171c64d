/*-------------------------------------------------------------------------
 *
 * slot_index.c
 *		The index access method epistemic_slot: its keys, builds and entries.
 *
 * A slot index covers (entity_id, attribute, sys_time, valid_time).  On disk it
 * is a btree of four integers: the entity, a hash of the attribute, whether
 * the row is closed, and where its valid_time starts.  It differs from a plain
 * btree in two ways.  No value is too long for it.  And on an epistemic table
 * the entries are added by the table's own callbacks, under the slot lock,
 * rather than by the executor some time later.
 *
 * On any other table, where LIKE can copy it, it is an ordinary index.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/amapi.h"
#include "access/nbtree.h"
#include "catalog/pg_am_d.h"
#include "catalog/pg_type_d.h"
#include "common/hashfn.h"
#include "hardened/hardened.h"
#include "nodes/execnodes.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"

const FactColumn slot_key_sources[KEY_COLUMNS] = {COL_ENTITY, COL_ATTRIBUTE, COL_SYS_TIME, COL_VALID_TIME};

/* The greatest position is kept for empty periods, which no search reaches. */
int64
slot_key_position(TimestampTz time)
{
	return Min(time, PG_INT64_MAX - 1);
}

static Datum
attribute_digest(const text *attribute)
{
	return Int32GetDatum(hash_bytes((const unsigned char *) VARDATA_ANY(attribute), VARSIZE_ANY_EXHDR(attribute)));
}

static Datum
period_digest(int column, const Period *period)
{
	if (column == KEY_SYS_TIME)
		return Int64GetDatum(period_is_open(period) ? KEY_LIVE : KEY_CLOSED);
	return Int64GetDatum(period->empty ? PG_INT64_MAX : slot_key_position(period->lower.time));
}

/* What the index stores for a value.  It stores no nulls; readers recheck. */
Datum
slot_key_digest(int column, Datum value, bool isnull)
{
	Period		period;
	text	   *attribute;
	Datum		digest;

	if (column >= KEY_SYS_TIME)
	{
		period = period_from_datum(value, isnull);
		period.empty |= !GUARD(null_valid_time) && column == KEY_VALID_TIME && isnull;
		return period_digest(column, &period);
	}
	if (isnull)
		return Int32GetDatum(0);
	if (column == KEY_ENTITY)
		return value;

	attribute = DatumGetTextPP(value);
	digest = attribute_digest(attribute);
	if (PointerGetDatum(attribute) != value)
		pfree(attribute);
	return digest;
}

SlotKey
slot_key_of(const Fact *fact)
{
	return (SlotKey) {{
		Int32GetDatum(fact->entity), attribute_digest(fact->attribute),
		period_digest(KEY_SYS_TIME, &fact->sys_time), period_digest(KEY_VALID_TIME, &fact->valid_time),
	}};
}

static SlotKey
slot_key_of_values(const Datum *values, const bool *isnull)
{
	SlotKey		key;

	for (int column = 0; column < KEY_COLUMNS; column++)
		key.column[column] = slot_key_digest(column, values[column], isnull[column]);
	return key;
}

static void
insert_entry(Relation index, Relation table, SlotKey key, ItemPointer tid)
{
	bool		isnull[KEY_COLUMNS] = {0};

#ifdef USE_ASSERT_CHECKING
	/* btree asserts its own name when it reads the fill factor. */
	Oid			method = index->rd_rel->relam;

	index->rd_rel->relam = BTREE_AM_OID;
	PG_TRY();
#endif
	btinsert(index, key.column, isnull, tid, table, UNIQUE_CHECK_NO, false, NULL);
#ifdef USE_ASSERT_CHECKING
	PG_FINALLY();
	index->rd_rel->relam = method;
	PG_END_TRY();
#endif
}

void
slot_index_add(Write *write, const SlotKey *key, ItemPointer tid)
{
	foreach_ptr(RelationData, index, write->slot_indexes)
		insert_entry(index, write->rel, *key, tid);
}

/* For btgettuple(), backward.  index_beginscan() would go through slot_scan.c, which knows only equality. */
IndexScanDesc
slot_index_begin_walk(Write *write, Snapshot snapshot)
{
	IndexScanDesc scan = btbeginscan(linitial(write->slot_indexes), KEY_COLUMNS, 0);

	scan->heapRelation = write->rel;
	scan->xs_snapshot = snapshot;
	scan->xs_want_itup = true;
	scan->parallel_scan = NULL;
	return scan;
}

/* Start again, with the entries that differ from the key only by an earlier position, if at all. */
void
slot_index_seek(IndexScanDesc scan, const SlotKey *last)
{
	ScanKeyData keys[KEY_COLUMNS];

	for (int column = 0; column < KEY_VALID_TIME; column++)
		ScanKeyInit(&keys[column], column + 1, BTEqualStrategyNumber,
					column < KEY_SYS_TIME ? F_INT4EQ : F_INT8EQ, last->column[column]);
	ScanKeyInit(&keys[KEY_VALID_TIME], KEY_VALID_TIME + 1, BTLessEqualStrategyNumber,
				F_INT8LE, last->column[KEY_VALID_TIME]);
	btrescan(scan, keys, KEY_COLUMNS, NULL, 0);
}

void
slot_index_end_walk(IndexScanDesc scan)
{
	btendscan(scan);
	IndexScanEnd(scan);
}

/* A concurrent build's validation comes with a heap stand-in, so it gets through. */
static bool
slot_index_insert(Relation index, Datum *values, bool *isnull, ItemPointer tid, Relation table,
				  IndexUniqueCheck unique, bool unchanged, IndexInfo *info)
{
	if (!relation_is_epistemic(table))
		insert_entry(index, table, slot_key_of_values(values, isnull), tid);
	return false;
}

static void
check_index_definition(Relation table, Relation index, IndexInfo *info)
{
	static const Oid types[KEY_COLUMNS] = {INT4OID, TEXTOID, TSTZRANGEOID, TSTZRANGEOID};
	bool		sound = info->ii_NumIndexAttrs == KEY_COLUMNS && info->ii_Expressions == NIL &&
		info->ii_Predicate == NIL && info->ii_ExclusionOps == NULL;

	for (int column = 0; sound && column < KEY_COLUMNS; column++)
	{
		AttrNumber	number = info->ii_IndexAttrNumbers[column];
		Oid			collation = index->rd_indcollation[column];

		sound = number > 0 && TupleDescAttr(RelationGetDescr(table), number - 1)->atttypid == types[column] &&
			(!OidIsValid(collation) || get_collation_isdeterministic(collation)) &&
			(!relation_is_epistemic(table) || !collation_is_temporary(collation)) &&
			(!relation_is_epistemic(table) || number == slot_key_sources[column] + 1);
	}
	if (!sound)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("an %s index must be on exactly (entity_id, attribute, sys_time, valid_time)",
					   SLOT_INDEX_METHOD));
}

/* What btbuild() takes for the table: its build scan hands on digests. */
typedef struct DigestingTable
{
	TableAmRoutine routine;		/* must be first */
	Relation	table;
	Relation	index;
	IndexBuildCallback callback;
	void	   *callback_state;
} DigestingTable;

static void
digest_row(Relation index, ItemPointer tid, Datum *values, bool *isnull, bool alive, void *state)
{
	DigestingTable *digesting = state;
	SlotKey		key = slot_key_of_values(values, isnull);
	bool		no_nulls[KEY_COLUMNS] = {0};

	digesting->callback(index, tid, key.column, no_nulls, alive, digesting->callback_state);
}

static double
digesting_build_scan(Relation table, Relation index, IndexInfo *info, bool allow_sync, bool anyvisible,
					 bool progress, BlockNumber start, BlockNumber count,
					 IndexBuildCallback callback, void *state, TableScanDesc scan)
{
	DigestingTable digesting = *(const DigestingTable *) table->rd_tableam;

	digesting.callback = callback;
	digesting.callback_state = state;
	return table_index_build_range_scan(digesting.table, digesting.index, info, allow_sync, anyvisible,
										progress, start, count, digest_row, &digesting, scan);
}

static IndexBuildResult *
slot_index_build(Relation table, Relation index, IndexInfo *info)
{
	DigestingTable digesting = {*table->rd_tableam, table, index};
	Relation	table_stand_in = relation_stand_in(table);
	Relation	as_btree = relation_stand_in(index);
	FormData_pg_class btree_class = *index->rd_rel;

	check_index_definition(table, index, info);
	digesting.routine.index_build_range_scan = digesting_build_scan;
	table_stand_in->rd_tableam = &digesting.routine;

	/* The sort accepts only an index that says it is ordered. */
	btree_class.relam = BTREE_AM_OID;
	as_btree->rd_rel = &btree_class;
	as_btree->rd_indam = GetIndexAmRoutine(F_BTHANDLER);
	return btbuild(table_stand_in, as_btree, info);
}

bool
is_slot_index(Relation index)
{
	return index->rd_indam != NULL && index->rd_indam->ambuild == slot_index_build;
}

/* The table's first valid slot index, or InvalidOid. */
Oid
find_slot_index(Relation rel)
{
	foreach_oid(oid, RelationGetIndexList(rel))
	{
		Relation	index = index_open(oid, AccessShareLock);
		bool		usable = is_slot_index(index) && index->rd_index->indisvalid;

		index_close(index, AccessShareLock);
		if (usable)
			return oid;
	}
	return InvalidOid;
}

/* The only operator classes are the extension's own. */
static bool
slot_index_validate(Oid opclass)
{
	return true;
}

PG_FUNCTION_INFO_V1(epistemic_slot_index_handler);
Datum
epistemic_slot_index_handler(PG_FUNCTION_ARGS)
{
	IndexAmRoutine *routine = makeNode(IndexAmRoutine);

	routine->amstrategies = BTMaxStrategyNumber;
	routine->amsupport = BTNProcs;
	routine->amcanmulticol = true;
	routine->amstorage = true;
	routine->ampredlocks = true;
	routine->amparallelvacuumoptions = GetIndexAmRoutine(F_BTHANDLER)->amparallelvacuumoptions;

	routine->ambuild = slot_index_build;
	routine->ambuildempty = btbuildempty;
	routine->aminsert = slot_index_insert;
	routine->ambulkdelete = btbulkdelete;
	routine->amvacuumcleanup = btvacuumcleanup;
	routine->amoptions = btoptions;
	routine->amvalidate = slot_index_validate;
	slot_scan_callbacks(routine);
	PG_RETURN_POINTER(routine);
}
