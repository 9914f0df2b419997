import pytest

import macrosvar as ms
from macrosvar.cli.inspection import describe


@pytest.mark.filterwarnings("ignore::macrosvar.DataWarning")
@pytest.mark.parametrize(
    ("text", "reader", "shown"),
    [
        ("Title\ndate,x,note\n2001,1,a\n2002,5,b\n", "read_table", "'Title' in line 1"),
        ("date,y_US,y_DE,r_US,r_DE\n2001,1,2,3,4\n2002,5,3,1,2\n2003,2,7,4,1\n", "read_panel", "separator='_'"),
        (",US,DE\nUS,0,1\nDE,1,0\n", "read_weights", "a matrix"),
    ],
)
def test_the_printed_call_reads_the_file(save, text, reader, shown):
    report = describe(save(text), None, [])
    call = report.splitlines()[0]
    assert call.startswith(f"ms.{reader}(") and shown in report
    result = eval(call, {"ms": ms})
    assert repr(result) in report if reader != "read_table" else result["x"].tolist() == [1, 5]


def test_arguments(workbook):
    path = workbook(A=[["date", "x"], [2000, 1], [2001, 2]], B=[["date", "z"], [2000, -9], [2001, 4]])
    assert "Several sheets hold data" in describe(path, None, [])
    assert "1 values missing" in describe(path, "table", ["sheet=B", "missing=[-9]"])
    with pytest.raises(ms.SpecificationError, match="Did you mean 'sheet'"):
        describe(path, "table", ["shet=B"])
    with pytest.raises(ms.SpecificationError, match=r"Unknown argument 'dayfrist'\. Did you mean 'dayfirst'"):
        describe(path, None, ["dayfrist=True"])
