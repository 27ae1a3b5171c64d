"""Seeded stand-ins for real data."""

from random import Random

from kndb_bench.claims.dataset import DEFAULT_SEED, TIER_A, TIER_B, TIER_C, Claim, Dataset, Kind

ANSWERS = ("north", "east", "south", "west")
CLAIMS_PER_ITEM = 12
CREDIT = "synthetic, from a seeded generator"
# kind: (number of sources, lowest and highest accuracy)
CROWD = {TIER_A: (10, 0.85, 0.95), TIER_B: (10, 0.7, 0.85), TIER_C: (20, 0.5, 0.8)}


def synthetic_crowd(*, items: int = 300, seed: int = DEFAULT_SEED) -> Dataset:
    """A crowd that answers four-way questions, more reliably the higher its tier."""
    random = Random(seed)
    sources = [
        (f"{kind.lower()}_{number}", kind, random.uniform(low, high))
        for kind, (count, low, high) in CROWD.items()
        for number in range(count)
    ]
    truth = {str(item): random.choice(ANSWERS) for item in range(items)}
    claims = []
    for item, right in truth.items():
        wrong = [answer for answer in ANSWERS if answer != right]
        for source, kind, accuracy in random.sample(sources, CLAIMS_PER_ITEM):
            value = right if random.random() < accuracy else random.choice(wrong)
            claims.append(Claim(item, source, value, kind))
    random.shuffle(claims)
    return Dataset("synthetic", "Synthetic crowd", claims, truth, seed=seed, credit=CREDIT)


def edit_chains(*, items: int = 500, seed: int = DEFAULT_SEED) -> Dataset:
    """Facts that one trusted source revises one to four times at equal rank. The last version is true."""
    random = Random(seed)
    order = [str(item) for item in range(items) for _ in range(random.randint(2, 5))]
    random.shuffle(order)
    claims = [Claim(item, "editor", f"edit {at}", Kind.MEASURED, 1.0) for at, item in enumerate(order)]
    truth = {claim.item: claim.value for claim in claims}
    return Dataset("edits", "Synthetic edit chains", claims, truth, seed=seed, credit=CREDIT)
