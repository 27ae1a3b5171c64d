-- Money moves only through transfer(), which looks at the balance first.
CREATE ROLE teller LOGIN;

CREATE TABLE account (id int PRIMARY KEY, holder text NOT NULL);
CREATE TABLE entry (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    account_id int NOT NULL REFERENCES account,
    cents bigint NOT NULL
);

CREATE FUNCTION transfer(payer int, payee int, amount int) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    IF amount IS NULL OR amount <= 0 THEN
        RAISE 'the amount must be positive';
    ELSIF (SELECT coalesce(sum(cents), 0) FROM public.entry WHERE account_id = payer) < amount THEN
        RAISE 'not enough money';
    END IF;
    INSERT INTO public.entry (account_id, cents) VALUES (payer, -amount), (payee, amount);
END $$;

INSERT INTO account VALUES (1, 'Ada'), (2, 'Ben'), (3, 'Cy');
INSERT INTO entry (account_id, cents) VALUES (1, 500), (2, 80);
