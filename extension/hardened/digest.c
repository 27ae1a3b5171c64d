/*-------------------------------------------------------------------------
 *
 * digest.c
 *		Digests of values that a writer chooses, who must not find a collision.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "hardened/hardened.h"
#include "utils/numeric.h"

static void
check_digest_call(pg_cryptohash_ctx *state, int result)
{
	if (result < 0)
		elog(ERROR, "could not compute a digest: %s", pg_cryptohash_error(state));
}

pg_cryptohash_ctx *
digest_begin(void)
{
	pg_cryptohash_ctx *state = pg_cryptohash_create(PG_SHA256);

	check_digest_call(state, pg_cryptohash_init(state));
	return state;
}

/* The size goes in too, so that no part can pass for the end of another. */
void
digest_add(pg_cryptohash_ctx *state, const void *data, Size size)
{
	uint32		length = size;

	check_digest_call(state, pg_cryptohash_update(state, (const uint8 *) &length, sizeof(length)));
	check_digest_call(state, pg_cryptohash_update(state, data, size));
}

Digest
digest_end(pg_cryptohash_ctx *state)
{
	Digest		digest;

	check_digest_call(state, pg_cryptohash_final(state, digest.bytes, sizeof(digest.bytes)));
	pg_cryptohash_free(state);
	return digest;
}

/* A short attribute stands for itself; text holds no zero byte. */
Digest
digest_of_attribute(const text *attribute)
{
	Digest		digest = {{0}};
	pg_cryptohash_ctx *state;

	if (VARSIZE_ANY_EXHDR(attribute) < sizeof(digest.bytes))
	{
		memcpy(digest.bytes, VARDATA_ANY(attribute), VARSIZE_ANY_EXHDR(attribute));
		return digest;
	}
	state = digest_begin();
	digest_add(state, VARDATA_ANY(attribute), VARSIZE_ANY_EXHDR(attribute));
	return digest_end(state);
}

static void
digest_field(pg_cryptohash_ctx *state, const JsonbValue *field, FactColumn column)
{
	digest_add(state, &field->type, sizeof(field->type));
	if (field->type == jbvString)
	{
		const char *start = field->val.string.val;
		const char *comma = column == COL_SYS_TIME ? memchr(start, ',', field->val.string.len) : NULL;

		digest_add(state, start, comma ? comma - start : field->val.string.len);
	}
	else if (field->type == jbvNumeric)
	{
		char	   *digits = numeric_normalize(field->val.numeric);

		digest_add(state, digits, strlen(digits));
	}
	else if (field->type == jbvBinary)
		digest_add(state, field->val.binary.data, field->val.binary.len);
}

/*
 * Rows have no key, so a record is tied to its row by the nine columns, less
 * the end of sys_time, which the record of an eviction does not have yet.
 */
Digest
digest_of_image(Jsonb *image)
{
	pg_cryptohash_ctx *state = digest_begin();

	for (int column = 0; column < FACT_COLUMNS && JB_ROOT_IS_OBJECT(image); column++)
	{
		const char *name = fact_column_name(column);
		JsonbValue	field = {.type = jbvNull};

		(void) getKeyJsonValueFromContainer(&image->root, name, strlen(name), &field);
		digest_field(state, &field, column);
	}
	return digest_end(state);
}

Digest
digest_of_row(TupleDesc desc, const Datum *values, const bool *isnull)
{
	return digest_of_image(DatumGetJsonbP(row_to_audit_json(desc, FACT_COLUMNS, values, isnull)));
}
