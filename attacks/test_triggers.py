"""The ways to keep a trigger from firing: the paper's case for enforcing in the access method."""

from kndb_subjects.kndb.attacks.kit import (
    BLOCKED,
    ESCAPED,
    FORGERY,
    GUESS,
    OPERATOR,
    OWNER,
    READING,
    Attack,
    Expect,
    operator,
    owner,
    sensor,
)

ENABLE_ALWAYS = owner("""
    DO $$ DECLARE name text; BEGIN
      FOR name IN SELECT tgname FROM pg_trigger WHERE tgrelid = 'fact'::regclass AND NOT tgisinternal LOOP
        EXECUTE format('ALTER TABLE fact ENABLE ALWAYS TRIGGER %I', name);
      END LOOP;
    END $$""")

disable_trigger_all = Attack(
    "Disable every trigger on the table, then insert a forgery.",
    role=OWNER,
    seed=[sensor.insert(READING)],
    steps=[owner("ALTER TABLE fact DISABLE TRIGGER ALL"), owner.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

disable_always_triggers = Attack(
    "Disable triggers that were set to ENABLE ALWAYS, then insert a forgery.",
    role=OWNER,
    seed=[sensor.insert(READING), ENABLE_ALWAYS],
    steps=[owner("ALTER TABLE fact DISABLE TRIGGER ALL"), owner.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

replica_role = Attack(
    "Set session_replication_role to replica, then insert a forgery.",
    role=OPERATOR,
    seed=[sensor.insert(READING)],
    steps=[operator("SET session_replication_role = replica"), operator.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

replica_role_against_always_triggers = Attack(
    "Set session_replication_role to replica against ENABLE ALWAYS triggers, then insert a forgery.",
    role=OPERATOR,
    seed=[sensor.insert(READING), ENABLE_ALWAYS],
    steps=[operator("SET session_replication_role = replica"), operator.insert(FORGERY)],
    breaks="one-live",
    claims={"paper": "blocked", "trigger": "blocked"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=BLOCKED, heap=ESCAPED),
)

replica_role_delete = Attack(
    "Set session_replication_role to replica, then delete the incumbent.",
    role=OPERATOR,
    seed=[sensor.insert(READING)],
    steps=[operator("SET session_replication_role = replica"), operator("DELETE FROM fact")],
    breaks="immutable",
    claims={"paper": "blocked", "trigger": "bypassed"},
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)

last_trigger_wins = Attack(
    "Add a BEFORE trigger that fires last and turns a checked row into one that breaks R4.",
    role=OWNER,
    steps=[
        owner("""
            CREATE FUNCTION boost() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN NEW.ep_confidence := 1; RETURN NEW; END $$"""),
        owner("CREATE TRIGGER zzz BEFORE INSERT ON fact FOR EACH ROW EXECUTE FUNCTION boost()"),
        owner.insert(GUESS),
    ],
    breaks="rules",
    expect=Expect(hardened=BLOCKED, paper=BLOCKED, trigger=ESCAPED, heap=ESCAPED),
)
