\echo Use "CREATE EXTENSION epistemic" to load this file. \quit

-- The owner of a schema can drop and replace anything in it, and this script
-- could call a function or an operator that somebody has left there.
DO $$
DECLARE
    path pg_catalog.text := pg_catalog.current_setting('search_path');
BEGIN
    SET LOCAL search_path = pg_catalog, pg_temp;
    IF NOT (SELECT r.rolsuper
            FROM pg_catalog.pg_namespace n JOIN pg_catalog.pg_roles r ON r.oid = n.nspowner
            WHERE n.nspname = 'epistemic') THEN
        RAISE insufficient_privilege USING MESSAGE = 'schema "epistemic" must be owned by a superuser';
    END IF;
    IF EXISTS (SELECT FROM (SELECT pronamespace, proowner FROM pg_proc
                            UNION ALL SELECT oprnamespace, oprowner FROM pg_operator) code (schema, owner)
               JOIN pg_roles r ON r.oid = owner WHERE schema = 'epistemic'::regnamespace AND NOT r.rolsuper) THEN
        RAISE insufficient_privilege USING MESSAGE = 'schema "epistemic" holds code that no superuser owns';
    END IF;
    PERFORM set_config('search_path', path, true);
END $$;

GRANT USAGE ON SCHEMA epistemic TO PUBLIC;

CREATE FUNCTION build() RETURNS text
    AS 'MODULE_PATHNAME', 'epistemic_build' LANGUAGE C STABLE PARALLEL SAFE;
CREATE FUNCTION has_guard(guard text) RETURNS boolean
    AS 'MODULE_PATHNAME', 'epistemic_has_guard' LANGUAGE C STABLE STRICT PARALLEL SAFE;

--
-- The kind type
--

CREATE TYPE epistemic_kind;

CREATE FUNCTION epistemic_kind_in(cstring) RETURNS epistemic_kind
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_out(epistemic_kind) RETURNS cstring
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_recv(internal) RETURNS epistemic_kind
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_send(epistemic_kind) RETURNS bytea
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

CREATE TYPE epistemic_kind (
    INPUT = epistemic_kind_in, OUTPUT = epistemic_kind_out,
    RECEIVE = epistemic_kind_recv, SEND = epistemic_kind_send,
    INTERNALLENGTH = 1, PASSEDBYVALUE, ALIGNMENT = char
);

CREATE FUNCTION epistemic_kind_eq(epistemic_kind, epistemic_kind) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_ne(epistemic_kind, epistemic_kind) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_lt(epistemic_kind, epistemic_kind) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_le(epistemic_kind, epistemic_kind) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_gt(epistemic_kind, epistemic_kind) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_ge(epistemic_kind, epistemic_kind) RETURNS boolean
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_cmp(epistemic_kind, epistemic_kind) RETURNS integer
    AS 'MODULE_PATHNAME' LANGUAGE C IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_hash(epistemic_kind) RETURNS integer
    AS 'hashchar' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;
CREATE FUNCTION epistemic_kind_hash(epistemic_kind, bigint) RETURNS bigint
    AS 'hashcharextended' LANGUAGE internal IMMUTABLE STRICT PARALLEL SAFE;

-- In pg_catalog, so that ep_kind = 'MEASURED' works under any search_path.
CREATE OPERATOR pg_catalog.= (
    FUNCTION = epistemic_kind_eq, LEFTARG = epistemic_kind, RIGHTARG = epistemic_kind,
    COMMUTATOR = OPERATOR(pg_catalog.=), NEGATOR = OPERATOR(pg_catalog.<>),
    RESTRICT = eqsel, JOIN = eqjoinsel, HASHES, MERGES
);
CREATE OPERATOR pg_catalog.<> (
    FUNCTION = epistemic_kind_ne, LEFTARG = epistemic_kind, RIGHTARG = epistemic_kind,
    COMMUTATOR = OPERATOR(pg_catalog.<>), NEGATOR = OPERATOR(pg_catalog.=),
    RESTRICT = neqsel, JOIN = neqjoinsel
);
CREATE OPERATOR pg_catalog.< (
    FUNCTION = epistemic_kind_lt, LEFTARG = epistemic_kind, RIGHTARG = epistemic_kind,
    COMMUTATOR = OPERATOR(pg_catalog.>), NEGATOR = OPERATOR(pg_catalog.>=),
    RESTRICT = scalarltsel, JOIN = scalarltjoinsel
);
CREATE OPERATOR pg_catalog.<= (
    FUNCTION = epistemic_kind_le, LEFTARG = epistemic_kind, RIGHTARG = epistemic_kind,
    COMMUTATOR = OPERATOR(pg_catalog.>=), NEGATOR = OPERATOR(pg_catalog.>),
    RESTRICT = scalarlesel, JOIN = scalarlejoinsel
);
CREATE OPERATOR pg_catalog.> (
    FUNCTION = epistemic_kind_gt, LEFTARG = epistemic_kind, RIGHTARG = epistemic_kind,
    COMMUTATOR = OPERATOR(pg_catalog.<), NEGATOR = OPERATOR(pg_catalog.<=),
    RESTRICT = scalargtsel, JOIN = scalargtjoinsel
);
CREATE OPERATOR pg_catalog.>= (
    FUNCTION = epistemic_kind_ge, LEFTARG = epistemic_kind, RIGHTARG = epistemic_kind,
    COMMUTATOR = OPERATOR(pg_catalog.<=), NEGATOR = OPERATOR(pg_catalog.<),
    RESTRICT = scalargesel, JOIN = scalargejoinsel
);

CREATE OPERATOR CLASS epistemic_kind_ops DEFAULT FOR TYPE epistemic_kind USING btree AS
    OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >,
    FUNCTION 1 epistemic_kind_cmp(epistemic_kind, epistemic_kind),
    FUNCTION 4 btequalimage(oid);
CREATE OPERATOR CLASS epistemic_kind_ops DEFAULT FOR TYPE epistemic_kind USING hash AS
    OPERATOR 1 =,
    FUNCTION 1 epistemic_kind_hash(epistemic_kind),
    FUNCTION 2 epistemic_kind_hash(epistemic_kind, bigint);

CREATE FUNCTION precedence(
    new_kind epistemic_kind, new_specificity integer, new_confidence real,
    old_kind epistemic_kind, old_specificity integer, old_confidence real,
    OUT outcome text, OUT reason text)
    AS 'MODULE_PATHNAME', 'epistemic_precedence' LANGUAGE C IMMUTABLE STRICT PARALLEL SAFE;

--
-- Registries and logs.  The C code reads and writes their columns by position.
--

CREATE TABLE source_registry (
    source_id   text PRIMARY KEY,
    source_type text NOT NULL,
    added_at    timestamptz DEFAULT now()
) USING heap;

CREATE TABLE slot_kind (
    attribute     text PRIMARY KEY,
    required_kind epistemic_kind NOT NULL
) USING heap;

CREATE TABLE evicted_fact (
    audit_id      bigserial,
    audit_time    timestamptz NOT NULL DEFAULT clock_timestamp(),
    reason        text NOT NULL,
    winner_ctid   text,
    original_kind epistemic_kind,
    original_row  jsonb NOT NULL,
    relation      regclass,
    writer        name DEFAULT current_user
) USING heap;

CREATE TABLE corrected_fact (
    audit_id      bigserial,
    audit_time    timestamptz NOT NULL DEFAULT clock_timestamp(),
    original_row  jsonb NOT NULL,
    corrected_row jsonb NOT NULL,
    relation      regclass,
    writer        name DEFAULT current_user
) USING heap;

SELECT pg_catalog.pg_extension_config_dump('source_registry', '');
SELECT pg_catalog.pg_extension_config_dump('slot_kind', '');
SELECT pg_catalog.pg_extension_config_dump('evicted_fact', '');
SELECT pg_catalog.pg_extension_config_dump('evicted_fact_audit_id_seq', '');
SELECT pg_catalog.pg_extension_config_dump('corrected_fact', '');
SELECT pg_catalog.pg_extension_config_dump('corrected_fact_audit_id_seq', '');

--
-- Entitlement is the USAGE privilege on two marker domains, so that role
-- membership, DROP OWNED and pg_dump treat it like any other grant.
--

CREATE DOMAIN derived_writer AS boolean;
CREATE DOMAIN measured_writer AS boolean;
REVOKE ALL ON DOMAIN derived_writer, measured_writer FROM PUBLIC;

CREATE FUNCTION entitle(role regrole, kind epistemic_kind) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    grantee name := (SELECT rolname FROM pg_roles WHERE oid = role);
BEGIN
    IF grantee IS NULL OR kind IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'an entitlement needs an existing role and a kind';
    END IF;
    EXECUTE format('REVOKE ALL ON DOMAIN epistemic.derived_writer, epistemic.measured_writer FROM %I', grantee);
    IF kind <> 'INFERRED' THEN
        EXECUTE format('GRANT USAGE ON DOMAIN epistemic.%I TO %I',
                       CASE kind WHEN 'MEASURED' THEN 'measured_writer' ELSE 'derived_writer' END, grantee);
    END IF;
END $$;

CREATE FUNCTION revoke_entitlement(role regrole) RETURNS void
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN epistemic.entitle(role, 'INFERRED');

REVOKE ALL ON FUNCTION entitle, revoke_entitlement FROM PUBLIC;

--
-- The access method
--

CREATE FUNCTION epistemic_am_handler(internal) RETURNS table_am_handler
    AS 'MODULE_PATHNAME' LANGUAGE C;
CREATE ACCESS METHOD epistemic TYPE TABLE HANDLER epistemic_am_handler;

--
-- What only the hardened build has
--

DO $hardened$
DECLARE
    registry regclass;
BEGIN
    IF epistemic.build() <> 'hardened' THEN
        RETURN;
    END IF;

    CREATE FUNCTION writer_kind() RETURNS epistemic_kind
        AS 'MODULE_PATHNAME', 'epistemic_writer_kind' LANGUAGE C STABLE PARALLEL SAFE;
    CREATE FUNCTION tie_break(rel regclass) RETURNS text
        AS 'MODULE_PATHNAME', 'epistemic_tie_break' LANGUAGE C STABLE STRICT;
    CREATE FUNCTION set_tie_break(rel regclass, policy text) RETURNS void
        AS 'MODULE_PATHNAME', 'epistemic_set_tie_break' LANGUAGE C STRICT;
    CREATE FUNCTION registry_changed() RETURNS trigger
        AS 'MODULE_PATHNAME', 'epistemic_registry_changed' LANGUAGE C;
    REVOKE ALL ON FUNCTION set_tie_break, registry_changed FROM PUBLIC;

    -- Row triggers, because logical replication fires no statement trigger for DML.
    FOREACH registry IN ARRAY '{source_registry, slot_kind}'::regclass[] LOOP
        EXECUTE format('
            CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON %1$s
                FOR EACH ROW EXECUTE FUNCTION registry_changed();
            CREATE TRIGGER emptied AFTER TRUNCATE ON %1$s EXECUTE FUNCTION registry_changed();
            ALTER TABLE %1$s ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER emptied', registry);
    END LOOP;

    -- The slot index is a btree of integer digests; see hardened/slot_index.c.
    CREATE FUNCTION slot_index_handler(internal) RETURNS index_am_handler
        AS 'MODULE_PATHNAME', 'epistemic_slot_index_handler' LANGUAGE C;
    CREATE ACCESS METHOD epistemic_slot TYPE INDEX HANDLER slot_index_handler;
    CREATE OPERATOR CLASS entity_ops DEFAULT FOR TYPE integer USING epistemic_slot AS
        OPERATOR 3 = (integer, integer), OPERATOR 3 = (integer, smallint), OPERATOR 3 = (integer, bigint),
        FUNCTION 1 btint4cmp(integer, integer);
    CREATE OPERATOR CLASS attribute_ops DEFAULT FOR TYPE text USING epistemic_slot AS
        OPERATOR 3 =, FUNCTION 1 (text, text) btint4cmp(integer, integer), STORAGE integer;
    CREATE OPERATOR CLASS period_ops DEFAULT FOR TYPE anyrange USING epistemic_slot AS
        OPERATOR 3 =, FUNCTION 1 (anyrange, anyrange) btint8cmp(bigint, bigint), STORAGE bigint;

    -- This also notes in pg_init_privs what default privileges gave, for the next script to take back.
    REVOKE ALL ON source_registry, slot_kind, evicted_fact, corrected_fact FROM PUBLIC;
    REVOKE ALL ON SEQUENCE evicted_fact_audit_id_seq, corrected_fact_audit_id_seq FROM PUBLIC;

    -- An enforcer that logs as the caller has to give these rights away.
    IF NOT epistemic.has_guard('private_audit') THEN
        GRANT INSERT ON evicted_fact TO PUBLIC;
        GRANT USAGE ON SEQUENCE evicted_fact_audit_id_seq TO PUBLIC;
    END IF;
END $hardened$;
