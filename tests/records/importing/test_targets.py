import numpy as np
import pytest
from fesd.protocol.errors import InputError
from fesd.records.importing.targets import read_target


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "path.csv").write_text(text, encoding)
    return read_target(tmp_path / "path.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("t_s,flexion,deviation\n0,0,1\n1.5,10.5,-2\n", "utf-8"),
        ("t_s,a,notes,b\n0,0,,1\n1.5,10.5,,-2\n", "utf-8"),
        ("0,0,1\n1.5,10.5,-2\n", "utf-8"),
        ("My path\nTime (ms);flexion (°);deviation (°)\n0;0;1\n\n1500;10,5;-2\n", "utf-16"),
        ("t_s,a_rad,b_rad\n0,0,0.017453293\n1.5,0.183259571,-0.034906585\n", "utf-8"),
        ("t_s,target_0,target_1,angle_0,angle_1\n0,0,1,7,7\n1.5,10.5,-2,7,7\n", "utf-8"),
    ],
)
def test_reads_the_same_path_however_it_was_saved(tmp_path, text, encoding):
    path = read(tmp_path, text, encoding)
    assert path.times_s == (0, 1.5)
    assert np.array(path.angles_deg) == pytest.approx(np.array([[0, 1], [10.5, -2]]), abs=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b\n0,1\n2,3\n", "no column of times"),
        ("t_s,a,b\n0,1,2\n1,,2\n2,1,2\n", "row 2"),
        ("t_s,a\n0,1\n2,1\n1,1\n", "times must rise"),
        ("t_s,a (mm)\n0,1\n2,1\n", "deg or rad"),
        pytest.param("t_s,a\n" + "".join(f"{t},1\n" for t in range(10_001)), "limit is 20000", id="long"),
    ],
)
def test_says_what_is_wrong_with_a_path(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, text)
