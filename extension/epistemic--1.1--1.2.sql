\echo Use "ALTER EXTENSION epistemic UPDATE" to load this file. \quit

-- The library inspects the database before this runs and reviews the rights afterwards; see hardened/update.c.
-- If it was not preloaded and so could not, it refuses here.
LOAD 'MODULE_PATHNAME';

DO $hardened$
DECLARE
    keeper CONSTANT pg_catalog.regrole := 10;
    registry pg_catalog.name;
    log pg_catalog.name;
    dumped pg_catalog.name;
    member record;
BEGIN
    IF epistemic.build() OPERATOR(pg_catalog.<>) 'hardened' THEN
        RETURN;
    END IF;
    SET LOCAL search_path = pg_catalog, pg_temp;

    -- See hardened/preload.c.  An error here would refuse the login, so the function cannot be one of the library's.
    CREATE FUNCTION epistemic.load_at_login() RETURNS event_trigger
        LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
        BEGIN
            PERFORM epistemic.build();
        EXCEPTION WHEN OTHERS THEN
            RAISE WARNING 'the library of extension "epistemic" cannot be loaded: %', SQLERRM;
        END $$;
    REVOKE ALL ON FUNCTION epistemic.load_at_login FROM PUBLIC;
    CREATE EVENT TRIGGER epistemic_load_at_login ON login EXECUTE FUNCTION epistemic.load_at_login();
    ALTER EVENT TRIGGER epistemic_load_at_login ENABLE ALWAYS;

    -- A role with TRIGGER on a table could replace ours by one that does nothing.
    FOREACH registry IN ARRAY '{source_registry, slot_kind}'::name[] LOOP
        EXECUTE format('
            DROP TRIGGER IF EXISTS changed ON epistemic.%1$I;
            DROP TRIGGER IF EXISTS emptied ON epistemic.%1$I;
            CREATE TRIGGER changed AFTER INSERT OR UPDATE OR DELETE ON epistemic.%1$I
                FOR EACH ROW EXECUTE FUNCTION epistemic.registry_changed();
            CREATE TRIGGER emptied AFTER TRUNCATE ON epistemic.%1$I EXECUTE FUNCTION epistemic.registry_changed();
            ALTER TABLE epistemic.%1$I ENABLE ALWAYS TRIGGER changed, ENABLE ALWAYS TRIGGER emptied', registry);
    END LOOP;
    FOREACH log IN ARRAY '{evicted_fact, corrected_fact, erasure}'::name[] LOOP
        EXECUTE format('
            DROP TRIGGER IF EXISTS arrived ON epistemic.%1$I;
            CREATE TRIGGER arrived BEFORE INSERT ON epistemic.%1$I
                FOR EACH ROW EXECUTE FUNCTION epistemic.record_arrived();
            ALTER TABLE epistemic.%1$I ENABLE REPLICA TRIGGER arrived', log);
    END LOOP;

    -- The extension's owner could take a table out of the extension and add it again, which kept its rows out of dumps.
    FOREACH dumped IN ARRAY '{source_registry, slot_kind, evicted_fact, evicted_fact_audit_id_seq,
                              corrected_fact, corrected_fact_audit_id_seq, erasure}'::name[] LOOP
        PERFORM pg_extension_config_dump(format('epistemic.%I', dumped)::regclass, '');
    END LOOP;

    -- As in 1.1, everything goes to the bootstrap superuser, who cannot be demoted. pg_shdepend lists other owners.
    FOR member IN
        SELECT o.type, o.identity
        FROM pg_extension e JOIN pg_depend d ON (d.refclassid, d.refobjid) = (e.tableoid, e.oid)
            JOIN pg_shdepend s ON (s.classid, s.objid) = (d.classid, d.objid)
            CROSS JOIN pg_identify_object(d.classid, d.objid, 0) o
        WHERE (e.extname, d.deptype, s.deptype) = ('epistemic', 'e', 'o')
          AND s.dbid = (SELECT oid FROM pg_database WHERE datname = current_database())
          AND NOT EXISTS (SELECT FROM pg_type t WHERE (t.tableoid, t.oid) = (d.classid, d.objid)
                                                  AND t.typcategory IN ('A', 'C'))
        ORDER BY o.type = 'sequence', d.objid  -- a sequence changes owner with its table
    LOOP
        EXECUTE format('ALTER %s %s OWNER TO %s', member.type, member.identity, keeper);
    END LOOP;
    EXECUTE format('ALTER SCHEMA epistemic OWNER TO %s', keeper);
END $hardened$;
