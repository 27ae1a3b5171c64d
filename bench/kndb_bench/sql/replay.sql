CREATE UNLOGGED TABLE bench.trace (
    place      int,
    writer     text,
    entity_id  int,
    source     text,
    value      text,
    kind       epistemic.epistemic_kind,
    confidence real
);

-- One transaction for each write, under its writer's role, with no round trip to the client.
-- Only a refusal by the enforcer is caught: any other error ends the replay.
CREATE PROCEDURE bench.replay(OUT not_entitled int) LANGUAGE plpgsql AS $$
DECLARE
    w record;
    acting text;
BEGIN
    not_entitled := 0;
    FOR w IN
        SELECT t.*, CASE WHEN kind::text <> 'MEASURED' THEN ARRAY[source] END AS sources,
               tstzrange('2026-01-01 00:00Z'::timestamptz + place * interval '1 minute', 'infinity') AS valid_time
        FROM bench.trace t ORDER BY place
    LOOP
        acting := set_config('role', w.writer, true);
        BEGIN
            INSERT INTO fact (entity_id, attribute, value, sources, valid_time, ep_kind, ep_confidence)
            VALUES (w.entity_id, 'answer', w.value, w.sources, w.valid_time, w.kind, w.confidence);
        EXCEPTION
            WHEN check_violation THEN NULL;
            WHEN insufficient_privilege THEN not_entitled := not_entitled + 1;
        END;
        COMMIT;
    END LOOP;
END
$$;
