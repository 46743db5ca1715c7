import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from ecpanel import datasets
from ecpanel.datasets import load_rice_farms


def test_rice_farms_is_a_complete_balanced_panel():
    rice = load_rice_farms()
    assert rice.shape == (1026, 21)
    assert isinstance(rice.index, pd.RangeIndex)
    assert rice.notna().all(axis=None)
    assert rice["id"].nunique() == 171
    assert rice["season"].tolist() == [1, 2, 3, 4, 5, 6] * 171
    assert not rice.duplicated(["id", "season"]).any()


def test_rice_farms_starts_as_in_plm():
    first = load_rice_farms().iloc[0]
    columns = ["id", "size", "status", "seed", "totlabor", "goutput", "region"]
    assert first[columns].tolist() == [101001, 3.0, "owner", 90, 2915, 7980, "wargabinangun"]


def test_each_call_gives_a_fresh_frame():
    changed = load_rice_farms()
    changed.loc[:, "goutput"] = 0
    assert (load_rice_farms()["goutput"] > 0).all()


@pytest.mark.parametrize("place", ["ecpanel/_datasets", "datasets"], ids=["wheel", "checkout"])
def test_loading_from_a_zip(tmp_path, place):
    tree = tmp_path / "tree"
    (tree / "ecpanel").mkdir(parents=True)
    (tree / "ecpanel" / "__init__.py").touch()
    shutil.copy(datasets.__file__, tree / "ecpanel")
    shutil.copytree(Path(__file__).parents[1] / "datasets", tree / place)
    archive = shutil.make_archive(tmp_path / "package", "zip", tree)
    code = (
        f"import sys; sys.path.insert(0, {archive!r}); from ecpanel import datasets\n"
        "print(datasets.__file__, datasets.load_rice_farms().goutput.sum(), sep='\\n')"
    )
    origin, total = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert origin.startswith(archive)
    assert int(total) == load_rice_farms().goutput.sum()
