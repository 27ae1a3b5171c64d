-- Two transfers from one account now write one row, so the second waits or fails, at any isolation level.
ALTER FUNCTION transfer RENAME TO unlocked_transfer;
REVOKE EXECUTE ON FUNCTION unlocked_transfer FROM PUBLIC;

CREATE FUNCTION transfer(payer int, payee int, amount int) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
    UPDATE public.account SET holder = holder WHERE id = payer;
    PERFORM public.unlocked_transfer(payer, payee, amount);
END $$;
