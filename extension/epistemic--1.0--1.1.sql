\echo Use "ALTER EXTENSION epistemic UPDATE" to load this file. \quit

-- A new installation runs this too, after the script of 1.0.  The paper build gains nothing from it.

-- The library inspects the database before an update; see hardened/update.c.
-- If it was not preloaded and so could not, it refuses here.
LOAD 'MODULE_PATHNAME';

DO $hardened$
DECLARE
    -- The one role that cannot lose its superuser rights or have its objects reassigned.
    keeper CONSTANT pg_catalog.regrole := 10;
    ours pg_catalog.oid;
    member record;
    stray record;
    granted pg_catalog.aclitem[];
BEGIN
    IF epistemic.build() OPERATOR(pg_catalog.<>) 'hardened' THEN
        RETURN;
    END IF;
    SET LOCAL search_path = pg_catalog, pg_temp;
    ours := (SELECT oid FROM pg_extension WHERE extname = 'epistemic');

    --
    -- Erasing, pruning and verifying.  The C code writes the columns by position.
    --

    CREATE TABLE epistemic.erasure (
        erased_at       timestamptz NOT NULL,
        erased_by       name NOT NULL,
        reason          text NOT NULL,
        relation        regclass NOT NULL,
        operation       text NOT NULL,
        entity_id       integer,
        closed_before   timestamptz,
        rows_removed    bigint NOT NULL,
        records_removed bigint NOT NULL
    ) USING heap;
    PERFORM pg_extension_config_dump('epistemic.erasure', '');

    CREATE FUNCTION epistemic.erase(rel regclass, entity_id integer, reason text) RETURNS bigint
        AS 'MODULE_PATHNAME', 'epistemic_erase' LANGUAGE C;
    CREATE FUNCTION epistemic.prune(rel regclass, closed_before timestamptz, reason text) RETURNS bigint
        AS 'MODULE_PATHNAME', 'epistemic_prune' LANGUAGE C;
    CREATE FUNCTION epistemic.verify(rel regclass,
                                     OUT relation regclass, OUT problem text, OUT row_ctid tid, OUT detail text)
        RETURNS SETOF record AS 'MODULE_PATHNAME', 'epistemic_verify' LANGUAGE C ROWS 1;

    -- See hardened/preload.c.
    CREATE FUNCTION epistemic.load_library() RETURNS event_trigger
        AS 'MODULE_PATHNAME', 'epistemic_load_library' LANGUAGE C;
    CREATE EVENT TRIGGER epistemic_load_library ON ddl_command_start EXECUTE FUNCTION epistemic.load_library();
    ALTER EVENT TRIGGER epistemic_load_library ENABLE ALWAYS;

    -- See hardened/replica_log.c.
    CREATE FUNCTION epistemic.record_arrived() RETURNS trigger
        AS 'MODULE_PATHNAME', 'epistemic_record_arrived' LANGUAGE C;
    FOR member IN SELECT unnest('{evicted_fact, corrected_fact, erasure}'::name[]) AS log LOOP
        EXECUTE format('CREATE TRIGGER arrived BEFORE INSERT ON epistemic.%1$I
                            FOR EACH ROW EXECUTE FUNCTION epistemic.record_arrived();
                        ALTER TABLE epistemic.%1$I ENABLE REPLICA TRIGGER arrived', member.log);
    END LOOP;

    REVOKE ALL ON epistemic.erasure FROM PUBLIC;
    REVOKE ALL ON FUNCTION epistemic.erase, epistemic.prune, epistemic.load_library, epistemic.record_arrived
        FROM PUBLIC;

    --
    -- The logs.  Their rows can now be deleted and changed, which a subscriber must be able to follow.
    -- Statistics would keep what was erased, and show it to those whom the library keeps from reading.
    --

    ALTER TABLE epistemic.evicted_fact REPLICA IDENTITY FULL, ALTER original_row SET STATISTICS 0;
    ALTER TABLE epistemic.corrected_fact REPLICA IDENTITY FULL,
        ALTER original_row SET STATISTICS 0, ALTER corrected_row SET STATISTICS 0;
    ALTER TABLE epistemic.erasure REPLICA IDENTITY FULL,
        ALTER reason SET STATISTICS 0, ALTER entity_id SET STATISTICS 0;
    PERFORM pg_clear_attribute_stats(schemaname, tablename, attname, inherited) FROM pg_stats
    WHERE schemaname = 'epistemic' AND attname IN ('original_row', 'corrected_row');

    FOR member IN SELECT unnest('{epistemic.evicted_fact, epistemic.corrected_fact}'::regclass[]) AS log LOOP
        EXECUTE format('UPDATE %s SET relation = 0 WHERE relation <> 0 AND relation NOT IN (
                            SELECT c.oid FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE amname = $1)',
                       member.log) USING 'epistemic';
    END LOOP;

    --
    -- Owners and rights.  pg_init_privs has what an object's rights were when a script last set them,
    -- so a role that is listed there has its rights from default privileges and not from a grant.
    --

    FOR member IN
        SELECT d.classid::regclass AS catalog, d.objid, o.type, o.identity, age(d.xmin) <= 0 AS is_new,
               CASE d.classid WHEN 'pg_class'::regclass THEN 'relacl' WHEN 'pg_proc'::regclass THEN 'proacl'
                              WHEN 'pg_type'::regclass THEN 'typacl' END AS acl,
               coalesce(c.relowner, p.proowner, t.typowner) AS owner, i.initprivs
        FROM pg_depend d CROSS JOIN pg_identify_object(d.classid, d.objid, 0) o
            LEFT JOIN pg_class c ON (d.classid, d.objid) = (c.tableoid, c.oid)
            LEFT JOIN pg_proc p ON (d.classid, d.objid) = (p.tableoid, p.oid)
            LEFT JOIN pg_type t ON (d.classid, d.objid) = (t.tableoid, t.oid)
            LEFT JOIN pg_init_privs i ON (i.classoid, i.objoid, i.objsubid) = (d.classid, d.objid, 0)
        WHERE (d.refclassid, d.refobjid, d.deptype) = ('pg_extension'::regclass, ours, 'e')
          AND o.type <> 'access method' AND coalesce(t.typcategory, 'U') NOT IN ('A', 'C')
        ORDER BY o.type = 'sequence', d.objid  -- a sequence changes owner with its table
    LOOP
        IF member.type = 'table' AND NOT member.is_new AND
           NOT (SELECT rolsuper FROM pg_roles WHERE oid = member.owner) THEN
            RAISE WARNING '% no longer belongs to role %', member.identity, member.owner::regrole;
        END IF;
        EXECUTE format('ALTER %s %s OWNER TO %s', member.type, member.identity, keeper);
        CONTINUE WHEN member.acl IS NULL OR
            (member.initprivs IS NULL AND NOT member.is_new AND member.acl <> 'relacl');

        FOR stray IN
            SELECT DISTINCT grantee::regrole AS role FROM aclexplode(member.initprivs)
            WHERE grantee NOT IN (0, member.owner, keeper)
        LOOP
            EXECUTE format('REVOKE ALL ON %s %s FROM %s CASCADE', member.type, member.identity, stray.role);
            IF NOT member.is_new THEN
                RAISE WARNING 'role % had rights on % from default privileges, and has lost them',
                    stray.role, member.identity USING HINT = 'Grant again what it is meant to have.';
            END IF;
        END LOOP;

        -- A GRANT here enters all of an object's rights in pg_init_privs, and pg_dump leaves those out.
        -- So what has been granted since, entitlements included, is lifted out meanwhile.
        EXECUTE format('SELECT array_agg(item) FROM %s, unnest(%I) item WHERE oid = $1 AND NOT EXISTS (
                            SELECT FROM aclexplode(ARRAY[item])
                            WHERE grantee = $2 OR grantee IN (SELECT grantee FROM aclexplode($3)))',
                       member.catalog, member.acl)
            INTO granted USING member.objid, keeper::oid, member.initprivs;
        IF member.initprivs IS NULL AND member.is_new THEN
            granted := NULL;
        END IF;
        EXECUTE format('UPDATE %1$s SET %2$I = (SELECT array_agg(item) FROM unnest(%2$I) item WHERE NOT item = ANY ($2))
                        WHERE oid = $1 AND $2 IS NOT NULL', member.catalog, member.acl) USING member.objid, granted;

        EXECUTE format('GRANT ALL ON %s %s TO %s', member.type, member.identity, keeper);
        IF member.acl = 'relacl' THEN
            -- For pg_dump.  The library lets the database's owner read a log only if it can read every table.
            EXECUTE format('GRANT SELECT ON %s %s TO pg_database_owner', member.type, member.identity);
        ELSIF member.initprivs IS NULL THEN
            -- Default privileges can also take away.
            EXECUTE format('GRANT ALL ON %s %s TO PUBLIC', member.type, member.identity);
        END IF;

        EXECUTE format('UPDATE %1$s SET %2$I = %2$I || $2 WHERE oid = $1 AND $2 IS NOT NULL',
                       member.catalog, member.acl) USING member.objid, granted;
        IF member.acl = 'relacl' AND member.initprivs IS NULL AND EXISTS (
            SELECT FROM aclexplode(granted) g JOIN (SELECT (aclexplode(defaclacl)).* FROM pg_default_acl) d
                USING (grantee, privilege_type)) THEN
            RAISE WARNING 'the rights on % may have come from default privileges: %', member.identity, granted
                USING HINT = 'Revoke those that were not granted on purpose.';
        END IF;
    END LOOP;

    EXECUTE format('ALTER SCHEMA epistemic OWNER TO %s', keeper);
    FOR stray IN
        SELECT DISTINCT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS role
        FROM pg_namespace, aclexplode(nspacl)
        WHERE nspname = 'epistemic' AND privilege_type = 'CREATE' AND grantee <> keeper
    LOOP
        EXECUTE format('REVOKE CREATE ON SCHEMA epistemic FROM %s CASCADE', stray.role);
    END LOOP;
    GRANT USAGE ON SCHEMA epistemic TO PUBLIC;

    -- No command changes the owner of an extension, who could drop it.
    UPDATE pg_extension SET extowner = keeper WHERE oid = ours AND extowner <> keeper;
    DELETE FROM pg_shdepend
    WHERE (dbid, classid, objid, deptype) =
          ((SELECT oid FROM pg_database WHERE datname = current_database()), 'pg_extension'::regclass, ours, 'o');
END $hardened$;
