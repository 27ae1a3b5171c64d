-- Only the trigger can write to the trail, as it runs with its owner's rights.
CREATE ROLE payroll LOGIN;

CREATE TABLE salary (employee int PRIMARY KEY, cents int NOT NULL CHECK (cents > 0));
CREATE SCHEMA audit;
CREATE TABLE audit.trail (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    at timestamptz NOT NULL DEFAULT now(),
    old_row jsonb,
    new_row jsonb
);

CREATE FUNCTION note_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    INSERT INTO audit.trail (old_row, new_row) VALUES (to_jsonb(OLD), to_jsonb(NEW));
    RETURN NULL;
END $$;
CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON salary FOR EACH ROW EXECUTE FUNCTION note_change();

GRANT SELECT, INSERT, UPDATE, DELETE ON salary TO payroll;

INSERT INTO salary VALUES (1, 400000), (2, 520000);
