import hashlib

import pandas as pd

from bms_training.data.splits import cell_role, run_role


def roles(corpus):
    life = pd.read_csv(corpus / "life/cells.csv")
    logs = pd.read_csv(corpus / "discharge/manifest.csv")
    return (
        {row.cell: cell_role(row.dataset, row.cell) for row in logs.itertuples()},
        {
            (row.dataset, row.cell): cell_role(row.dataset, row.cell, str(row.published_split))
            for row in life.itertuples()
        },
    )


def test_a_cell_in_two_corpora_has_one_role(corpus):
    logs, life = roles(corpus)
    shared = {name.split("_", 1)[1]: role for (dataset, name), role in life.items() if dataset in ("nasa", "calce")}
    assert len(set(shared) & set(logs)) >= 12
    assert all(role == logs[name] for name, role in shared.items() if name in logs)


def test_what_the_figures_are_quoted_on_is_held_out():
    assert run_role("lg_18650hg2/25C_US06.parquet") == run_role("turnigy_graphene/25C_HPPC.parquet") == "test"
    assert cell_role("nasa_pcoe", "B0006") == cell_role("nasa", "nasa_B0006") == cell_role("nasa_rw", "RW9") == "test"
    assert cell_role("severson", "b1c0", "primary_test") == cell_role("oxford", "any") == "test"


def test_the_splits_have_not_moved():
    """The shipped networks were trained on these roles; a change means retraining all of them."""
    profiles = ["UDDS", "US06", "HWFET", "HPPC", "NN", "DST", "Cycle1", "Cycle2", *(f"Mixed{n}" for n in range(1, 9))]
    found = [
        run_role(f"{s}/{c}C_{p}.parquet")
        for s in ("lg_18650hg2", "plett_a123")
        for c in (5, 35, "m15")
        for p in profiles
    ]
    found += [cell_role("nasa_pcoe", f"B00{n:02d}") for n in range(57)] + [
        cell_role("calce", f"CS2_{n}") for n in range(35, 39)
    ]
    found += [cell_role(dataset, f"b1c{n}", "train") for dataset in ("severson", "tju") for n in range(50)]
    assert hashlib.sha256("".join(found).encode()).hexdigest()[:12] == "a9e44f988c04"
