/*-------------------------------------------------------------------------
 *
 * rules.c
 *		What a row must satisfy whatever else is in the table.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "access/tupmacs.h"
#include "epistemic.h"
#include "utils/array.h"
#include "utils/builtins.h"

pg_noreturn static void
violate(const char *rule, const char *explanation)
{
	ereport(ERROR,
			errcode(ERRCODE_CHECK_VIOLATION),
			errmsg("epistemic write-time rule violation: %s (%s)", rule, explanation));
}

static void
check_sources_registered(ArrayType *sources, int count)
{
	char	   *element = ARR_DATA_PTR(sources);

	for (int i = 0; i < count; i++)
	{
		if (!source_is_registered((text *) element))
			violate("R2", psprintf("source \"%s\" is not in epistemic.source_registry",
								   text_to_cstring((text *) element)));
		element += INTALIGN(VARSIZE_ANY(element));
	}
}

static void
check_bounds(const Rank *rank)
{
	/* Written so that NaN fails. */
	if (!(rank->confidence >= 0 && rank->confidence <= 1))
		violate("bounds", "ep_confidence must be between 0 and 1");
	if (rank->specificity < 0)
		violate("bounds", "ep_specificity cannot be negative");
}

/*
 * Check R1 to R5 in order, then the bounds.  Without use_registries, skip the
 * look-ups of R2 and R5.
 */
void
check_rules(const Fact *fact, bool use_registries)
{
	if (GUARD(rules))
	{
		Kind		kind = fact->rank.kind;
		Kind		required;
		ArrayType  *sources = fact->sources.isnull ? NULL : DatumGetArrayTypeP(fact->sources.value);
		int			count = sources ? ArrayGetNItems(ARR_NDIM(sources), ARR_DIMS(sources)) : 0;

		if (kind == KIND_DERIVED && count == 0)
			violate("R1", "a DERIVED row needs a source");
		if (kind != KIND_MEASURED && count > 0)
		{
			if (array_contains_nulls(sources))
				violate("R2", "a source cannot be null");
			if (use_registries)
				check_sources_registered(sources, count);
		}
		if (kind == KIND_MEASURED && count > 0)
			violate("R3", "a MEASURED row cannot have sources");
		if (kind == KIND_INFERRED && !(fact->rank.confidence < 1))
			violate("R4", "an INFERRED row needs a confidence below 1");
		if (use_registries && attribute_required_kind(fact->attribute, &required) && kind != required)
			violate("R5", psprintf("attribute \"%s\" must be %s",
								   text_to_cstring(fact->attribute), kind_name(required)));
	}
	if (GUARD(value_bounds))
		check_bounds(&fact->rank);
}

void
check_rank_unchanged(const Fact *before, const Fact *after)
{
	const Rank *a = &before->rank;
	const Rank *b = &after->rank;

	/* Compare confidence by its bits, so that NaN equals itself. */
	if (a->kind != b->kind || a->specificity != b->specificity ||
		memcmp(&a->confidence, &b->confidence, sizeof(float4)) != 0)
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("epistemic update: ep_kind, ep_specificity and ep_confidence cannot change"),
				errhint("Insert a new row; it replaces this one if it ranks higher."));
}

void
refuse_delete(Relation rel)
{
	ereport(ERROR,
			errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
			errmsg("epistemic delete: rows cannot be deleted from \"%s\"", RelationGetRelationName(rel)),
			errhint("A row stops being live only when a higher-ranked row replaces it."));
}
