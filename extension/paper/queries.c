/*-------------------------------------------------------------------------
 *
 * queries.c
 *		Registry look-ups and the audit record, run as the writer through SPI.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_type_d.h"
#include "executor/spi.h"
#include "paper/paper.h"
#include "utils/builtins.h"

/* Run a query of one text parameter; return its first column, passed by value. */
static bool
look_up(const char *query, text *key, Datum *result)
{
	Oid			type = TEXTOID;
	Datum		argument = PointerGetDatum(key);
	bool		isnull = true;

	SPI_connect();
	if (SPI_execute_with_args(query, 1, &type, &argument, NULL, true, 1) != SPI_OK_SELECT)
		elog(ERROR, "could not run \"%s\"", query);
	if (SPI_processed > 0)
		*result = SPI_getbinval(SPI_tuptable->vals[0], SPI_tuptable->tupdesc, 1, &isnull);
	SPI_finish();
	return !isnull;
}

bool
source_is_registered(text *source)
{
	Datum		ignored;

	return look_up("SELECT 1 FROM epistemic.source_registry WHERE source_id = $1", source, &ignored);
}

bool
attribute_required_kind(text *attribute, Kind *required)
{
	Datum		kind = 0;
	bool		found = look_up("SELECT required_kind FROM epistemic.slot_kind WHERE attribute = $1",
								attribute, &kind);

	*required = DatumGetChar(kind);
	return found;
}

void
audit_as_caller(Relation rel, const Defeated *defeated, ItemPointer winner)
{
	TupleDesc	desc = RelationGetDescr(rel);
	bool		isnull;
	Oid			types[] = {TEXTOID, TIDOID, TupleDescAttr(desc, COL_KIND)->atttypid, desc->tdtypeid};
	Datum		arguments[] = {
		CStringGetTextDatum(reason_name(defeated->reason)),
		PointerGetDatum(winner),
		heap_getattr(defeated->tuple, COL_KIND + 1, desc, &isnull),
		heap_copy_tuple_as_datum(defeated->tuple, desc),
	};

	SPI_connect();
	if (SPI_execute_with_args("INSERT INTO epistemic.evicted_fact"
							  " (reason, winner_ctid, original_kind, original_row)"
							  " VALUES ($1, $2::text, $3, to_jsonb($4))",
							  lengthof(types), types, arguments, NULL, false, 0) != SPI_OK_INSERT)
		elog(ERROR, "could not write to epistemic.evicted_fact");
	SPI_finish();
}
