-- Any role may put a function that it can execute on a table of its own. A trigger that is there fires regardless.
REVOKE EXECUTE ON FUNCTION note_change FROM PUBLIC;
