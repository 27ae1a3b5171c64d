/*-------------------------------------------------------------------------
 *
 * lattice.c
 *		Precedence: kind, then specificity, then confidence, then the tie-break.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/xact.h"
#include "common/hashfn.h"
#include "epistemic.h"
#include "funcapi.h"
#include "utils/builtins.h"

const char *
reason_name(Reason reason)
{
	static const char *const names[] = {
		[REASON_KIND] = "kind_outranked",
		[REASON_SPECIFICITY] = "specificity",
		[REASON_CONFIDENCE] = "confidence",
		[REASON_SAME_RANK] = "contradicted_same_rank",
	};

	return names[reason];
}

/* Positive if a outranks b, negative if b outranks a, zero on a tie. */
static int
rank_compare(const Rank *a, const Rank *b, Reason *reason)
{
	if (GUARD(kind_rank) && a->kind != b->kind)
	{
		*reason = REASON_KIND;
		return kind_level(a->kind) - kind_level(b->kind);
	}
	if (a->specificity != b->specificity)
	{
		*reason = REASON_SPECIFICITY;
		return a->specificity - b->specificity;
	}
	if (a->confidence > b->confidence || a->confidence < b->confidence)
	{
		*reason = REASON_CONFIDENCE;
		return a->confidence > b->confidence ? 1 : -1;
	}
	*reason = REASON_SAME_RANK;
	return 0;
}

static uint32
content_hash(const Fact *fact)
{
	text	   *value;

	if (fact->value.isnull)
		return PG_UINT32_MAX;
	value = DatumGetTextPP(fact->value.value);
	return hash_bytes((unsigned char *) VARDATA_ANY(value), VARSIZE_ANY_EXHDR(value));
}

static bool
challenger_wins_tie(const Fact *challenger, const Fact *incumbent, TransactionId incumbent_xmin)
{
	if (!GUARD(first_committer))
		return content_hash(challenger) < content_hash(incumbent);

	/*
	 * Transaction IDs are handed out at a transaction's first write, so their
	 * order is not the order of commits.
	 */
	if (!GUARD(commit_order))
		return !TransactionIdPrecedes(incumbent_xmin, GetCurrentTransactionId());

	return false;
}

/* The incumbent must be committed or our own.  Sets *reason either way. */
bool
challenger_wins(const Fact *challenger, const Fact *incumbent,
				TransactionId incumbent_xmin, bool last_writer_wins, Reason *reason)
{
	int			order = rank_compare(&challenger->rank, &incumbent->rank, reason);

	if (order != 0)
		return order > 0;
	return last_writer_wins || challenger_wins_tie(challenger, incumbent, incumbent_xmin);
}

void
refuse_loser(Reason reason)
{
	/* The writer may have no right to read the incumbent, so say nothing of it. */
	ereport(ERROR,
			errcode(ERRCODE_CHECK_VIOLATION),
			errmsg("epistemic precedence: NEW_LOSES (reason=%s)", reason_name(reason)));
}

PG_FUNCTION_INFO_V1(epistemic_precedence);
Datum
epistemic_precedence(PG_FUNCTION_ARGS)
{
	Rank		challenger = {PG_GETARG_CHAR(0), PG_GETARG_INT32(1), PG_GETARG_FLOAT4(2)};
	Rank		incumbent = {PG_GETARG_CHAR(3), PG_GETARG_INT32(4), PG_GETARG_FLOAT4(5)};
	Reason		reason;
	int			order = rank_compare(&challenger, &incumbent, &reason);
	TupleDesc	desc;
	Datum		values[2];
	bool		isnull[2] = {false, false};

	if (challenger.specificity != PG_GETARG_INT32(1) || incumbent.specificity != PG_GETARG_INT32(4))
		ereport(ERROR,
				errcode(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE),
				errmsg("specificity is out of range for type smallint"));
	if (get_call_result_type(fcinfo, NULL, &desc) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");

	values[0] = CStringGetTextDatum(order > 0 ? "NEW_WINS" : order < 0 ? "NEW_LOSES" : "TIE");
	values[1] = CStringGetTextDatum(reason_name(reason));
	PG_RETURN_DATUM(HeapTupleGetDatum(heap_form_tuple(desc, values, isnull)));
}
