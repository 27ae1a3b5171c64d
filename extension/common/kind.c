/*-------------------------------------------------------------------------
 *
 * kind.c
 *		The one-byte type epistemic_kind, ordered INFERRED < DERIVED < MEASURED.
 *
 *-------------------------------------------------------------------------
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "epistemic.h"
#include "fmgr.h"
#include "libpq/pqformat.h"

static const struct
{
	Kind		kind;
	const char *name;
}			kinds[] = {
	{KIND_INFERRED, "INFERRED"},
	{KIND_DERIVED, "DERIVED"},
	{KIND_MEASURED, "MEASURED"},
};

/* Position in the order, from zero. */
int
kind_level(Kind kind)
{
	return kind == KIND_MEASURED ? 2 : kind == KIND_DERIVED ? 1 : 0;
}

const char *
kind_name(Kind kind)
{
	return kinds[kind_level(kind)].name;
}

PG_FUNCTION_INFO_V1(epistemic_kind_in);
Datum
epistemic_kind_in(PG_FUNCTION_ARGS)
{
	const char *input = PG_GETARG_CSTRING(0);

	for (int i = 0; i < lengthof(kinds); i++)
		if (pg_strcasecmp(input, kinds[i].name) == 0)
			PG_RETURN_CHAR(kinds[i].kind);

	ereturn(fcinfo->context, (Datum) 0,
			errcode(ERRCODE_INVALID_TEXT_REPRESENTATION),
			errmsg("invalid input syntax for type %s: \"%s\"", "epistemic_kind", input),
			errhint("The kinds are MEASURED, DERIVED and INFERRED."));
}

PG_FUNCTION_INFO_V1(epistemic_kind_out);
Datum
epistemic_kind_out(PG_FUNCTION_ARGS)
{
	PG_RETURN_CSTRING(pstrdup(kind_name(PG_GETARG_CHAR(0))));
}

PG_FUNCTION_INFO_V1(epistemic_kind_recv);
Datum
epistemic_kind_recv(PG_FUNCTION_ARGS)
{
	int			byte = pq_getmsgbyte((StringInfo) PG_GETARG_POINTER(0));

	if (byte != KIND_INFERRED && byte != KIND_DERIVED && byte != KIND_MEASURED)
		ereport(ERROR,
				errcode(ERRCODE_INVALID_BINARY_REPRESENTATION),
				errmsg("invalid byte 0x%02x for type epistemic_kind", byte),
				errhint("The binary form is one of the letters M, D and I."));
	PG_RETURN_CHAR(byte);
}

PG_FUNCTION_INFO_V1(epistemic_kind_send);
Datum
epistemic_kind_send(PG_FUNCTION_ARGS)
{
	StringInfoData buffer;

	pq_begintypsend(&buffer);
	pq_sendbyte(&buffer, PG_GETARG_CHAR(0));
	PG_RETURN_BYTEA_P(pq_endtypsend(&buffer));
}

static int
compare_kind_arguments(FunctionCallInfo fcinfo)
{
	return kind_level(PG_GETARG_CHAR(0)) - kind_level(PG_GETARG_CHAR(1));
}

PG_FUNCTION_INFO_V1(epistemic_kind_cmp);
Datum
epistemic_kind_cmp(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT32(compare_kind_arguments(fcinfo));
}

#define KIND_OPERATOR(name, operator) \
	PG_FUNCTION_INFO_V1(epistemic_kind_##name); \
	Datum \
	epistemic_kind_##name(PG_FUNCTION_ARGS) \
	{ \
		PG_RETURN_BOOL(compare_kind_arguments(fcinfo) operator 0); \
	} \
	extern int no_such_variable

KIND_OPERATOR(eq, ==);
KIND_OPERATOR(ne, !=);
KIND_OPERATOR(lt, <);
KIND_OPERATOR(le, <=);
KIND_OPERATOR(gt, >);
KIND_OPERATOR(ge, >=);
