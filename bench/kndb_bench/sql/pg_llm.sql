-- A simulated language-model arbiter; no model is called. With the paper's calibration, it decides a
-- conflict as the lattice would 92.5% of the time, after a log-normal wait of mean 1,120 ms and median
-- 940 ms. A replay, which measures no time, sets bench.skip_wait.
CREATE FUNCTION bench.accepts(candidate fact, incumbent fact) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    kinds CONSTANT text[] := '{INFERRED,DERIVED,MEASURED}';
    outranks boolean;
BEGIN
    IF incumbent.entity_id IS NULL THEN
        RETURN true;
    END IF;
    IF current_setting('bench.skip_wait', true) IS DISTINCT FROM 'on' THEN
        PERFORM pg_sleep(0.940 * exp(random_normal(0, sqrt(2 * ln(1.120 / 0.940)))));
    END IF;
    outranks := (array_position(kinds, candidate.ep_kind::text), candidate.ep_specificity, candidate.ep_confidence)
              > (array_position(kinds, incumbent.ep_kind::text), incumbent.ep_specificity, incumbent.ep_confidence);
    RETURN outranks = (random() < 0.925);
END
$$;
