"""Everything in abi.txt is promised. Only a struct that starts with its `size` may grow."""

import re

from toolchain import C_TESTS, ROOT, build, run

BASELINE = C_TESTS / "abi.txt"


def facts(directory):
    """Signatures from the header, and values and layouts from the compiler."""
    header = re.sub(
        r"/\*.*?\*/|//[^\n]*", "", (ROOT / "include/whenlock.h").read_text(), flags=re.S
    )
    header = re.sub(r"\bWHENLOCK_MUST_USE\w* (?=enum)", "", header)
    declarations = re.findall(r"^[\w *]*\(?\*?whenlock_\w+\)?\([^;{]*;", header, re.M)
    # Parameter names are no part of the ABI.
    lines = [
        re.sub(r"(?: |(?<=\*))\w+(?=,|\);)", "", " ".join(each.split())) for each in declarations
    ]

    numbers = re.findall(r"^ +(WHENLOCK_\w+) =", header, re.M)
    numbers += re.findall(r"#define (WHENLOCK_(?!VERSION)\w+) (?:\d|UINT)", header)
    for struct, body in re.findall(r"typedef struct (?:\S+ )?(\w+) \{(.*?)\}", header, re.S):
        fields = re.findall(r"(\w+)(?:\[\d+\])?;", body)
        numbers += [f"offsetof({struct}, {field})" for field in fields]
        numbers += [f"sizeof((({struct} *)0)->{field})" for field in fields]
        numbers += [f"_Alignof({struct})"] + [f"sizeof({struct})"] * (fields[0] != "size")
    prints = "".join(f'printf("{n} = %llu\\n", (unsigned long long){n});' for n in numbers)
    (directory / "abi.c").write_text(
        f"#include <stdio.h>\n#include <whenlock.h>\nint main(void) {{ {prints} }}\n"
    )
    return lines + run(build("abi", directory / "abi.c")).splitlines()


def test_the_abi_keeps_its_baseline_and_the_baseline_is_whole(tmp_path):
    present, promised = facts(tmp_path), BASELINE.read_text().splitlines()
    broken = [fact for fact in promised if fact not in present]
    assert not broken, "these promises no longer hold"
    added = [fact for fact in present if fact not in promised]
    assert not added, "add these lines to abi.txt:\n" + "\n".join(added)
