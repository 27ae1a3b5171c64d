-- Of ten draws, seven are INFERRED, two MEASURED and one DERIVED.
CREATE FUNCTION bench.kind(draw int) RETURNS epistemic.epistemic_kind LANGUAGE sql IMMUTABLE
RETURN CASE WHEN draw < 7 THEN 'INFERRED'::epistemic.epistemic_kind
            WHEN draw < 9 THEN 'MEASURED' ELSE 'DERIVED' END;

CREATE FUNCTION bench.sources(draw int) RETURNS text[] LANGUAGE sql IMMUTABLE
RETURN CASE WHEN draw NOT IN (7, 8) THEN '{s1}'::text[] END;

-- pgbench ends a client at its first error, so every system's writes go through this wrapper.
CREATE FUNCTION bench.write(slot int, draw int, confidence real) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence)
    VALUES (slot, 'field', rpad(draw::text, 100, 'v'), bench.sources(draw), '[2026-01-01,infinity)',
            bench.kind(draw), confidence);
EXCEPTION WHEN check_violation THEN
    NULL;
END
$$;

-- Version n of a slot outranks version n - 1: each of these confidences is exact in a real.
CREATE PROCEDURE bench.revise(first int, count int) LANGUAGE plpgsql AS $$
BEGIN
    FOR version IN first .. first + count - 1 LOOP
        INSERT INTO fact (entity_id, attribute, value, valid_time, ep_kind, ep_confidence)
        VALUES (0, 'field', rpad('', 100, 'v'), '[2026-01-01,infinity)', 'MEASURED', version / 2::float8 ^ 24);
        COMMIT;
    END LOOP;
END
$$;
