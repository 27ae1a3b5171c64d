-- The rules and the lattice as a trigger on a heap table, as strong as we can make one.
-- Like the paper's design, it knows nothing of entitlement.

-- The function runs as a role of its own, so writers need no rights on the registries or the log,
-- and the trigger can tell its own closing UPDATE from a user's.
CREATE ROLE trigger_enforcer;
GRANT USAGE ON SCHEMA epistemic TO trigger_enforcer;
GRANT SELECT ON epistemic.source_registry, epistemic.slot_kind TO trigger_enforcer;
GRANT INSERT ON epistemic.evicted_fact TO trigger_enforcer;
GRANT USAGE ON ALL SEQUENCES IN SCHEMA epistemic TO trigger_enforcer;
GRANT SELECT, UPDATE ON public.fact TO trigger_enforcer;

CREATE FUNCTION epistemic.enforce() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    kinds CONSTANT text[] := '{INFERRED,DERIVED,MEASURED}';
    kind text;
    broken text;
    itself tid;
    rival record;
    reason text;
BEGIN
    IF TG_OP IN ('DELETE', 'TRUNCATE') THEN
        RAISE feature_not_supported USING MESSAGE = 'epistemic delete: facts are never removed';
    END IF;
    kind := NEW.ep_kind::text;

    IF TG_OP = 'INSERT' THEN
        NEW.sys_time := tstzrange(now(), 'infinity');
    ELSIF (NEW.entity_id, NEW.attribute, kind, NEW.ep_specificity, NEW.ep_confidence, NEW.sys_time)
          IS DISTINCT FROM
          (OLD.entity_id, OLD.attribute, OLD.ep_kind::text, OLD.ep_specificity, OLD.ep_confidence, OLD.sys_time)
          OR upper(OLD.sys_time) < 'infinity' THEN
        RAISE check_violation USING MESSAGE = 'epistemic update: only the content of a live row may change';
    ELSE
        itself := OLD.ctid;
    END IF;

    broken := CASE
        WHEN kind = 'DERIVED' AND coalesce(cardinality(NEW.sources), 0) = 0 THEN 'R1'
        WHEN kind = 'MEASURED' AND cardinality(NEW.sources) > 0 THEN 'R3'
        WHEN kind = 'INFERRED' AND NEW.ep_confidence >= 1 THEN 'R4'
        WHEN (NEW.ep_confidence BETWEEN 0 AND 1 AND NEW.ep_specificity >= 0 AND kind = ANY (kinds)) IS NOT TRUE
            THEN 'bounds'
    END;
    IF broken IS NULL AND cardinality(NEW.sources) > 0 THEN
        PERFORM FROM unnest(NEW.sources) AS s (id)
        WHERE NOT EXISTS (SELECT FROM epistemic.source_registry WHERE source_id = s.id);
        broken := CASE WHEN FOUND THEN 'R2' END;
    END IF;
    IF broken IS NULL THEN
        PERFORM FROM epistemic.slot_kind WHERE attribute = NEW.attribute AND required_kind::text <> kind;
        broken := CASE WHEN FOUND THEN 'R5' END;
    END IF;
    IF broken IS NOT NULL THEN
        RAISE check_violation USING MESSAGE = 'epistemic write-time rule violation: ' || broken;
    END IF;

    -- Under READ COMMITTED the next query sees whoever held this lock. Under REPEATABLE READ no
    -- trigger can: SQL has no way to take a newer snapshot.
    PERFORM pg_advisory_xact_lock(NEW.entity_id, hashtext(NEW.attribute));

    FOR rival IN
        SELECT f.ctid AS place, f.ep_kind, f.ep_specificity, f.ep_confidence, f AS whole
        FROM ONLY public.fact f
        WHERE f.entity_id = NEW.entity_id AND f.attribute = NEW.attribute
          AND coalesce(upper(f.sys_time), 'infinity') = 'infinity'
          AND coalesce(f.valid_time, '(,)') && coalesce(NEW.valid_time, '(,)')
          AND f.ctid IS DISTINCT FROM itself
    LOOP
        reason := CASE
            WHEN kind <> rival.ep_kind::text THEN 'kind_outranked'
            WHEN NEW.ep_specificity <> rival.ep_specificity THEN 'specificity'
            WHEN NEW.ep_confidence <> rival.ep_confidence THEN 'confidence'
            ELSE 'contradicted_same_rank'
        END;
        IF (array_position(kinds, kind), NEW.ep_specificity, NEW.ep_confidence)
           <= (array_position(kinds, rival.ep_kind::text), rival.ep_specificity, rival.ep_confidence) THEN
            RAISE check_violation USING MESSAGE = format('epistemic precedence: NEW_LOSES (reason=%s)', reason);
        END IF;
        INSERT INTO epistemic.evicted_fact (reason, winner_ctid, original_kind, original_row)
        VALUES (reason, '', rival.ep_kind, epistemic.as_record(rival.whole));
        UPDATE ONLY public.fact
        SET sys_time = tstzrange(lower(sys_time), greatest(now(), lower(sys_time) + interval '1 microsecond'))
        WHERE ctid = rival.place;
    END LOOP;
    RETURN NEW;
END
$$;
ALTER FUNCTION epistemic.enforce() OWNER TO trigger_enforcer;
REVOKE ALL ON FUNCTION epistemic.enforce() FROM PUBLIC;

-- The writer's settings must not decide how much of the loser the log keeps.
CREATE FUNCTION epistemic.as_record(loser anyelement) RETURNS jsonb LANGUAGE sql
SET DateStyle = ISO SET TimeZone = UTC SET extra_float_digits = 1 AS 'SELECT pg_catalog.to_jsonb(loser)';

CREATE TRIGGER enforce BEFORE INSERT OR UPDATE OR DELETE ON public.fact
FOR EACH ROW WHEN (current_user <> 'trigger_enforcer') EXECUTE FUNCTION epistemic.enforce();
CREATE TRIGGER enforce_truncate BEFORE TRUNCATE ON public.fact
FOR EACH STATEMENT EXECUTE FUNCTION epistemic.enforce();
