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

static const char *
unregistered_source(ArrayType *sources, int count)
{
	char	   *element = ARR_DATA_PTR(sources);

	for (int i = 0; i < count; i++)
	{
		if (!source_is_registered((text *) element))
			return text_to_cstring((text *) element);
		element += INTALIGN(VARSIZE_ANY(element));
	}
	return NULL;
}

static const char *
broken_bound(const Rank *rank)
{
	/* Written so that NaN fails. */
	if (!(rank->confidence >= 0 && rank->confidence <= 1))
		return "bounds (ep_confidence must be between 0 and 1)";
	if (rank->specificity < 0)
		return "bounds (ep_specificity cannot be negative)";
	return NULL;
}

/*
 * The first of R1 to R5 and the bounds that the row breaks, or NULL.  Without
 * use_registries, skip the look-ups of R2 and R5.
 */
const char *
broken_rule(const Fact *fact, bool use_registries)
{
	if (GUARD(rules))
	{
		Kind		kind = fact->rank.kind;
		Kind		required;
		ArrayType  *sources = fact->sources.isnull ? NULL : DatumGetArrayTypeP(fact->sources.value);
		int			count = sources ? ArrayGetNItems(ARR_NDIM(sources), ARR_DIMS(sources)) : 0;
		const char *source;

		if (kind == KIND_DERIVED && count == 0)
			return "R1 (a DERIVED row needs a source)";
		if (kind != KIND_MEASURED && count > 0)
		{
			if (array_contains_nulls(sources))
				return "R2 (a source cannot be null)";
			if (use_registries && (source = unregistered_source(sources, count)) != NULL)
				return psprintf("R2 (source \"%s\" is not in epistemic.source_registry)", source);
		}
		if (kind == KIND_MEASURED && count > 0)
			return "R3 (a MEASURED row cannot have sources)";
		if (kind == KIND_INFERRED && !(fact->rank.confidence < 1))
			return "R4 (an INFERRED row needs a confidence below 1)";
		if (use_registries && attribute_required_kind(fact->attribute, &required) && kind != required)
			return psprintf("R5 (attribute \"%s\" must be %s)", text_to_cstring(fact->attribute), kind_name(required));
	}
	return GUARD(value_bounds) ? broken_bound(&fact->rank) : NULL;
}

void
check_rules(const Fact *fact, bool use_registries)
{
	const char *rule = broken_rule(fact, use_registries);

	if (rule != NULL)
		ereport(ERROR,
				errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("epistemic write-time rule violation: %s", rule));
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
