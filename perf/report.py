"""Markdown tables, printed or put between their markers in the manual."""

import re
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


@dataclass
class Table:
    name: str
    header: list
    rows: list

    def __str__(self):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)

    def publish(self, write):
        print(f"\n{self.name}\n\n{self}", flush=True)
        slot = re.compile(rf"(<!-- table: {self.name} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if write else []:
            if slot.search(text := page.read_text(encoding="utf-8")):
                page.write_text(
                    slot.sub(lambda found: f"{found[1]}{self}\n{found[2]}", text), encoding="utf-8"
                )
