-- Any role can give a custom setting any value. Let the purge run as a role of its own.
CREATE OR REPLACE FUNCTION keep_document() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF current_user = 'purger' THEN
        RETURN OLD;
    END IF;
    RAISE 'documents are kept';
END $$;
