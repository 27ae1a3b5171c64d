-- An invoice goes from draft to sent to paid. Its customer and its purchase order never change.
CREATE ROLE billing LOGIN;

CREATE TYPE invoice_state AS ENUM ('draft', 'sent', 'paid', 'void');
CREATE TABLE invoice (
    id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    customer text NOT NULL,
    purchase_order text,
    state invoice_state NOT NULL DEFAULT 'draft',
    memo text
);

CREATE FUNCTION guard_invoice() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF NEW.id <> OLD.id OR NEW.customer <> OLD.customer OR NEW.purchase_order <> OLD.purchase_order THEN
        RAISE 'an invoice keeps its number, customer and purchase order';
    END IF;
    IF NEW.state <> OLD.state
       AND (OLD.state, NEW.state) NOT IN (('draft', 'sent'), ('sent', 'paid'), ('draft', 'void')) THEN
        RAISE 'an invoice cannot go from % to %', OLD.state, NEW.state;
    END IF;
    RETURN NEW;
END $$;
CREATE TRIGGER guard BEFORE UPDATE ON invoice FOR EACH ROW EXECUTE FUNCTION guard_invoice();

GRANT SELECT, INSERT, UPDATE ON invoice TO billing;

INSERT INTO invoice (customer, purchase_order, state) VALUES ('Acme', 'PO-17', 'sent'), ('Brill', 'PO-18', 'draft');
