/*-------------------------------------------------------------------------
 *
 * slot_scan.c
 *		Lets queries read through the slot index.
 *
 * It answers equality on entity_id, and on the columns that follow as far as
 * there is no gap.  Matches are of digests, so the executor rechecks them.
 * Live rows come before closed ones.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/amapi.h"
#include "access/nbtree.h"
#include "catalog/pg_type_d.h"
#include "hardened/hardened.h"
#include "miscadmin.h"
#include "nodes/pathnodes.h"
#include "optimizer/optimizer.h"
#include "utils/fmgroids.h"
#include "utils/selfuncs.h"

static void
translate_key(ScanKey out, const ScanKeyData *in)
{
	int			column = in->sk_attno - 1;
	bool		isnull = (in->sk_flags & SK_ISNULL) != 0;
	Datum		value = in->sk_argument;

	/* A bigint that does not fit is weeded out by the recheck. */
	if (!isnull && in->sk_subtype == INT8OID)
		value = Int32GetDatum((int32) DatumGetInt64(value));
	else if (!isnull && in->sk_subtype == INT2OID)
		value = Int32GetDatum(DatumGetInt16(value));

	ScanKeyInit(out, in->sk_attno, BTEqualStrategyNumber, column < KEY_SYS_TIME ? F_INT4EQ : F_INT8EQ,
				slot_key_digest(column, value, isnull));
}

/*
 * btree would bridge a gap between columns with the operators of the declared
 * types, which do not fit the digests.  So a key after a gap is replaced by a
 * repeat of the one before it.
 */
static void
slot_scan_rescan(IndexScanDesc scan, ScanKey keys, int nkeys, ScanKey orderbys, int norderbys)
{
	btrescan(scan, NULL, 0, NULL, 0);
	if (keys == NULL)
		return;

	for (int i = 0; i < scan->numberOfKeys; i++)
	{
		if (i == 0 && keys[i].sk_attno != KEY_ENTITY + 1)
			elog(ERROR, "a scan of a slot index needs a condition on its first column");
		if (i > 0 && keys[i].sk_attno > scan->keyData[i - 1].sk_attno + 1)
			scan->keyData[i] = scan->keyData[i - 1];
		else
			translate_key(&scan->keyData[i], &keys[i]);
	}
}

static bool
slot_scan_next(IndexScanDesc scan, ScanDirection direction)
{
	bool		found = btgettuple(scan, direction);

	scan->xs_recheck = true;
	return found;
}

static int64
slot_scan_bitmap(IndexScanDesc scan, TIDBitmap *bitmap)
{
	int64		count = 0;

	for (bool found = _bt_first(scan, ForwardScanDirection); found; found = _bt_next(scan, ForwardScanDirection))
	{
		tbm_add_tuples(bitmap, &scan->xs_heaptid, 1, true);
		count++;
	}
	return count;
}

static void
slot_scan_cost(PlannerInfo *root, IndexPath *path, double loop_count, Cost *startup_cost, Cost *total_cost,
			   Selectivity *selectivity, double *correlation, double *pages)
{
	GenericCosts costs = {0};

	/* Charge for the descent, or a nested loop over it would look free. */
	Cost		descent = 50 * cpu_operator_cost * (Max(path->indexinfo->tree_height, 0) + 1);

	genericcostestimate(root, path, loop_count, &costs);
	*startup_cost = costs.indexStartupCost + descent;
	*total_cost = costs.indexTotalCost + descent;
	*selectivity = costs.indexSelectivity;
	*correlation = costs.indexCorrelation;
	*pages = costs.numIndexPages;
}

/* With these two, a subscriber finds rows here instead of scanning the table. */
static CompareType
slot_scan_compare_type(StrategyNumber strategy, Oid opfamily)
{
	return strategy == BTEqualStrategyNumber ? COMPARE_EQ : COMPARE_INVALID;
}

static StrategyNumber
slot_scan_strategy(CompareType type, Oid opfamily)
{
	return type == COMPARE_EQ ? BTEqualStrategyNumber : InvalidStrategy;
}

void
slot_scan_callbacks(IndexAmRoutine *routine)
{
	routine->ambeginscan = btbeginscan;
	routine->amrescan = slot_scan_rescan;
	routine->amgettuple = slot_scan_next;
	routine->amgetbitmap = slot_scan_bitmap;
	routine->amendscan = btendscan;
	routine->amcostestimate = slot_scan_cost;
	routine->amgettreeheight = btgettreeheight;
	routine->amtranslatestrategy = slot_scan_compare_type;
	routine->amtranslatecmptype = slot_scan_strategy;
}
