"""Which statements of a stranger's SQL may be run. What is not listed here as allowed is refused."""

import json
import re
from collections.abc import Collection, Iterator
from typing import Any

from pglast.parser import ParseError, parse_plpgsql_json, parse_sql_json, split

from kndb_harness.catalog.outward import reaches_out

UNPARSED = "not valid SQL"
OUTWARD = "may reach files, programs or the network"
OTHER_KIND = "not a kind of statement that is spliced"
OTHER_FUNCTION = "uses a function or catalog that is not known to be harmless"
OTHER_SETTING = "changes a setting or a role that is not spliced"
HIDDEN_CODE = "has code that cannot be checked"
UNBOUNDED = "may run for long"

#: All that they make belongs to the role or the session, and so goes when the database is reset.
_KINDS = """
    SelectStmt InsertStmt UpdateStmt DeleteStmt MergeStmt CopyStmt TruncateStmt ExplainStmt LockStmt
    PrepareStmt ExecuteStmt DeallocateStmt DeclareCursorStmt FetchStmt ClosePortalStmt TransactionStmt
    ConstraintsSetStmt VariableSetStmt DoStmt CallStmt ReturnStmt CreateFunctionStmt CreateStmt
    CreateTableAsStmt RefreshMatViewStmt ViewStmt IndexStmt RuleStmt CreateTrigStmt CreatePolicyStmt
    AlterPolicyStmt CreateSeqStmt AlterSeqStmt CreateStatsStmt CreateDomainStmt AlterDomainStmt CreateEnumStmt
    AlterEnumStmt CompositeTypeStmt AlterTableStmt ReplicaIdentityStmt RenameStmt DropStmt GrantStmt
    VacuumStmt ClusterStmt ReindexStmt"""
_OBJECTS = """
    TABLE COLUMN TABCONSTRAINT INDEX VIEW MATVIEW SEQUENCE TRIGGER RULE POLICY FUNCTION PROCEDURE ROUTINE TYPE
    ATTRIBUTE DOMAIN DOMCONSTRAINT STATISTIC_EXT"""
#: None takes the name of a file or the text of a query, and none draws at random.
_FUNCTIONS = """
    abs ceil ceiling floor round trunc mod div power sqrt sign exp ln log width_bucket
    length char_length octet_length lower upper initcap substr substring left right btrim ltrim rtrim replace
    reverse concat concat_ws format position strpos overlay split_part translate chr ascii md5 sha256 encode
    decode quote_ident quote_literal quote_nullable starts_with like_escape similar_to_escape regexp_replace
    to_char to_number to_date to_timestamp now date_trunc date_part extract timezone make_date isfinite
    count sum avg min max bool_and bool_or every array_agg string_agg json_agg jsonb_agg stddev variance
    row_number rank dense_rank ntile lag lead first_value last_value nth_value
    unnest cardinality array_length array_lower array_upper array_append array_cat array_remove array_position
    array_to_string string_to_array generate_subscripts to_json to_jsonb row_to_json json_build_object
    jsonb_build_object jsonb_build_array jsonb_set jsonb_typeof to_tsvector to_tsquery point box circle
    int4range int8range numrange daterange tsrange tstzrange isempty lower_inf upper_inf range_merge
    int2 int4 int8 float4 float8 text date num_nulls num_nonnulls hashtext hashint4 nextval currval
    current_setting pg_typeof pg_column_size pg_trigger_depth suppress_redundant_updates_trigger"""
#: The time that these take follows an argument.
_SIZED = {"generate_series": slice(0, 2), "repeat": slice(1, 2), "lpad": slice(1, 2), "rpad": slice(1, 2)}
_MAX_SIZE = 10_000
_MAX_PASSES = 100  # of a loop, each of which may run a statement
#: There is no EXECUTE, and no loop that ends only when its body says so.
_CODE = """
    block assign if case fori fors forc foreach_a exit return return_next return_query raise assert execsql
    getdiag open fetch close perform call commit rollback"""
_KIND_SET, _OBJECT_SET, _CODE_SET = (frozenset(text.split()) for text in (_KINDS, _OBJECTS, _CODE))
FUNCTIONS = frozenset((*_FUNCTIONS.split(), *_SIZED))
_SETTINGS = re.compile(
    r"enable_\w+|\w+_cost|(max|min)_parallel_\w+|debug_parallel_query|plan_cache_mode|constraint_exclusion"
    r"|row_security|datestyle|intervalstyle|timezone|extra_float_digits|default_toast_compression|transaction"
)
_TRANSACTIONS = re.compile(r"TRANS_STMT_(BEGIN|START|COMMIT|ROLLBACK|SAVEPOINT|RELEASE|ROLLBACK_TO)")
_OTHER_COMMANDS = ("AT_ChangeOwner", "AT_SetTableSpace", "AT_GenericOptions", "AT_AlterColumnGenericOptions")
#: `x.f` calls f(x), and a file may define a function under a built-in's name. So these may stand nowhere.
_RESERVED = re.compile(
    r"\b(?:_?pg_\w+|lo_\w+|loread|lowrite|dblink\w*|\w+_to_xml\w*|ts_stat|ts_rewrite|set_config|setseed)\b",
    re.IGNORECASE,
)
_SCHEMAS = ("pg_catalog", "pg_temp")
_ESCAPING_CODE = re.compile(r"""\bexecute\b|\bu&["']""", re.IGNORECASE)
_CATCHES_TIMEOUT = re.compile(r"query_canceled|operator_intervention|57014|57000", re.IGNORECASE)


def parsed(sql: str) -> Any:
    """libpg_query's JSON for exactly one statement, or None."""
    try:
        (only,) = json.loads(parse_sql_json(sql))["stmts"]
    except (ParseError, ValueError, KeyError, RecursionError):
        return None
    return only["stmt"]


def entries(node: Any) -> list[tuple[str, Any]]:
    """Every key and value in a JSON tree."""
    found, queue = list[tuple[str, Any]](), [node]
    for item in queue:
        if type(item) is list:
            queue += item
        elif type(item) is dict:
            found += item.items()
            queue += item.values()
    return found


def last_name(parts: Any) -> str:
    return str(parts[-1]["String"]["sval"])


def objection(sql: str, defined: Collection[str] = ()) -> str:
    """Why the statement may not run, if it may not. `defined` are the routines of its own file."""
    if (tree := parsed(sql)) is None:
        return UNPARSED
    found = entries(tree)
    words = " ".join(value for _, value in found if type(value) is str)
    if reaches_out(sql) or reaches_out(words):
        return OUTWARD
    if "CreateFunctionStmt" in tree:
        defined = {*defined, last_name(tree["CreateFunctionStmt"]["funcname"])}
    for key, value in found:
        if why := _of_node(key, value) or _of_call(key, value, defined):
            return why
    if any(name not in FUNCTIONS and name not in _SCHEMAS for name in _RESERVED.findall(words.lower())):
        return UNBOUNDED if "pg_sleep" in words else OTHER_FUNCTION
    routines = [value for key, value in found if key in ("DoStmt", "CreateFunctionStmt")]
    if routines and routines != list(tree.values()):
        return HIDDEN_CODE
    return next(filter(None, _of_body(sql, routines[0], defined)), "") if routines else ""


def _of_node(key: str, value: Any) -> str:
    if key == "CopyStmt" and ("filename" in value or value.get("is_program")):
        return OUTWARD
    if key == "VariableSetStmt" and not _SETTINGS.fullmatch(value.get("name", "").lower()):
        return OTHER_SETTING
    if key == "recursive":
        return UNBOUNDED
    if key.endswith("Stmt") and key[0].isupper():
        allowed = key in _KIND_SET and (key != "TransactionStmt" or _TRANSACTIONS.fullmatch(value["kind"]))
        whole = (key == "ReindexStmt" and "relation" not in value) or (
            key == "GrantStmt" and value["targtype"] != "ACL_TARGET_OBJECT"
        )
        return OTHER_KIND if whole or not allowed else ""
    if key in ("objtype", "removeType", "renameType"):
        return OTHER_KIND if value.removeprefix("OBJECT_") not in _OBJECT_SET else ""
    return OTHER_KIND if key == "subtype" and value in _OTHER_COMMANDS else ""


def _of_call(key: str, value: Any, defined: Collection[str]) -> str:
    if key == "funcname" and last_name(value) not in FUNCTIONS and last_name(value) not in defined:
        return UNBOUNDED if last_name(value).startswith("pg_sleep") else OTHER_FUNCTION
    if key == "FuncCall" and (sized := _SIZED.get(last_name(value["funcname"]))):
        sizes = (argument.get("A_Const", {}).get("ival") for argument in value.get("args", [])[sized])
        if any(size is None or abs(size.get("ival", 0)) > _MAX_SIZE for size in sizes):
            return UNBOUNDED
    return ""


def _of_body(sql: str, routine: Any, defined: Collection[str]) -> Iterator[str]:
    items = [item["DefElem"] for item in routine.get("options") or routine.get("args", ())]
    options = {item["defname"]: item.get("arg") for item in items}
    usual = "sql" if "funcname" in routine else "plpgsql"
    language = options["language"]["String"]["sval"] if "language" in options else usual
    texts = [value for key, value in entries(options.get("as")) if key == "sval"]
    if language not in ("sql", "plpgsql"):
        yield OUTWARD
    if len(options) < len(items) or "support" in options or any(map(_ESCAPING_CODE.search, texts)):
        yield HIDDEN_CODE
    if any(map(_CATCHES_TIMEOUT.search, texts)):
        yield UNBOUNDED
    try:
        if language == "sql":
            yield from (objection(inner, defined) for text in texts for inner in split(text))
        else:
            yield from _of_code(json.loads(parse_plpgsql_json(sql)), defined)
    except (ParseError, ValueError):
        yield HIDDEN_CODE


def _of_code(code: Any, defined: Collection[str]) -> Iterator[str]:
    for key, value in entries(code):
        if key == "PLpgSQL_expr":
            # An expression or an assignment is checked as the items of a SELECT.
            text = value["query"]
            query = f"SELECT {text.replace(':=', '=', 1)}" if value.get("parseMode") else text
            yield objection(query, defined)
        elif key.startswith("PLpgSQL_stmt_") and key.removeprefix("PLpgSQL_stmt_") not in _CODE_SET:
            yield UNBOUNDED
        elif key == "PLpgSQL_stmt_fori":
            bounds = (value[end]["PLpgSQL_expr"]["query"].strip() for end in ("lower", "upper"))
            if not all(end.isdecimal() and float(end) <= _MAX_PASSES for end in bounds):
                yield UNBOUNDED
