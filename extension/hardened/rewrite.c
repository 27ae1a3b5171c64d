/*-------------------------------------------------------------------------
 *
 * rewrite.c
 *		A table that is rewritten keeps the same facts.
 *
 * A rewrite copies the rows into a transient table and swaps that in.  Rather
 * than work out what a command might do to them on the way, and what the code
 * that it runs might do meanwhile, we compare the two tables before the swap.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "hardened/hardened.h"
#include "utils/lsyscache.h"
#include "utils/snapmgr.h"

/* A sum of digests does not depend on the order of the rows.  The secret keeps others from arranging a sum. */
typedef struct Fingerprint
{
	uint8		secret[16];
	uint64		sum[sizeof(Digest) / sizeof(uint64)];
} Fingerprint;

/*
 * Is ALTER TABLE itself copying a row into its transient table?  Code that it
 * runs can name that table too, but an INSERT has no bulk state, and a COPY
 * is a command of its own.
 */
bool
is_rewrite_copy(Relation rel, BulkInsertState bistate)
{
	if (bistate == NULL || current_command == NULL ||
		!list_member_oid(current_command->rewrite_targets, RelationGetRelid(rel)))
		return false;

	if (!table_is_epistemic(rel->rd_rel->relrewrite))
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("cannot make \"%s\" an epistemic table while it has rows",
					   get_rel_name(rel->rd_rel->relrewrite)),
				errhint("Create a new epistemic table and fill it with INSERT ... SELECT."));
	return true;
}

static void
add_to_fingerprint(Relation rel, TupleTableSlot *slot, void *state)
{
	Fingerprint *fingerprint = state;
	pg_cryptohash_ctx *row = digest_begin();
	uint64		words[lengthof(fingerprint->sum)];
	Digest		digest;

	digest_add(row, fingerprint->secret, sizeof(fingerprint->secret));
	digest_add(row, slot->tts_isnull, FACT_COLUMNS * sizeof(bool));
	for (int column = 0; column < FACT_COLUMNS; column++)
	{
		if (slot->tts_isnull[column])
			continue;
		if (TupleDescCompactAttr(slot->tts_tupleDescriptor, column)->attbyval)
		{
			uint32		bits = DatumGetUInt32(slot->tts_values[column]);

			digest_add(row, &bits, sizeof(bits));
		}
		else
		{
			struct varlena *value = PG_DETOAST_DATUM_PACKED(slot->tts_values[column]);

			digest_add(row, VARDATA_ANY(value), VARSIZE_ANY_EXHDR(value));
		}
	}
	digest = digest_end(row);
	memcpy(words, digest.bytes, sizeof(words));
	for (int i = 0; i < lengthof(words); i++)
		fingerprint->sum[i] += words[i];
}

/* ALTER TABLE calls this on its transient table after the last row, and runs no user code until the swap. */
void
hardened_finish_bulk_insert(Relation rel, int options)
{
	Fingerprint before = {0};
	Fingerprint after;
	Relation	original;

	if (!table_is_epistemic(rel->rd_rel->relrewrite))
		return;
	if (!pg_strong_random(before.secret, sizeof(before.secret)))
		elog(ERROR, "could not generate a random number");
	after = before;

	original = table_open(rel->rd_rel->relrewrite, AccessExclusiveLock);
	visit_rows(original, SnapshotSelf, add_to_fingerprint, &before);
	visit_rows(rel, SnapshotSelf, add_to_fingerprint, &after);
	if (memcmp(before.sum, after.sum, sizeof(before.sum)) != 0)
		ereport(ERROR,
				errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
				errmsg("epistemic table \"%s\" cannot be rewritten by a command that alters one of its first nine columns",
					   RelationGetRelationName(original)),
				errhint("Correct facts with UPDATE."));
	table_close(original, NoLock);
}

static void
count_row(Relation rel, TupleTableSlot *slot, void *count)
{
	++*(int64 *) count;
}

/* CLUSTER copies rows as they are, but only those that the owner's index leads to. */
void
hardened_copy_for_cluster(Relation old, Relation new, Relation index, bool use_sort,
						  TransactionId oldest_xmin, TransactionId *xid_cutoff, MultiXactId *multi_cutoff,
						  double *kept, double *vacuumed, double *recently_dead)
{
	int64		before = 0;
	int64		after = 0;

	heap_am->relation_copy_for_cluster(old, new, index, use_sort, oldest_xmin, xid_cutoff, multi_cutoff,
									   kept, vacuumed, recently_dead);
	if (index == NULL || use_sort)
		return;

	visit_rows(old, SnapshotSelf, count_row, &before);
	visit_rows(new, SnapshotSelf, count_row, &after);
	if (before != after)
		ereport(ERROR,
				errcode(ERRCODE_INDEX_CORRUPTED),
				errmsg("index \"%s\" does not lead to every row of epistemic table \"%s\" once",
					   RelationGetRelationName(index), RelationGetRelationName(old)),
				errhint("Rebuild it with REINDEX."));
}
