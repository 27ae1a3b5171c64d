-- Documents are never deleted, except by the nightly purge, which says who it is with a setting.
CREATE ROLE clerk LOGIN;

CREATE TABLE document (id serial PRIMARY KEY, title text NOT NULL, body text);

CREATE FUNCTION keep_document() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
    job text := current_setting('archive.job', true);
BEGIN
    IF job = 'nightly-purge' THEN
        RETURN OLD;
    END IF;
    RAISE 'documents are kept';
END $$;
CREATE TRIGGER keep BEFORE DELETE ON document FOR EACH ROW EXECUTE FUNCTION keep_document();

GRANT SELECT, INSERT, UPDATE (title, body), DELETE ON document TO clerk;
GRANT USAGE ON SEQUENCE document_id_seq TO clerk;

INSERT INTO document (title) VALUES ('Lease'), ('Deed');
