"""NCEP's files, written bit by bit from a cut-down copy of the layout in its table."""

from tests.reports.formats.bufr_messages import bits, framed, listed

# Mnemonic, descriptor, width, scale and reference.
ELEMENTS = """BYTCNT 63000 16 0 0, BITPAD 63255 1 0 0, DRF1BIT 31000 1 0 0, DRF8BIT 31001 8 0 0,
    SID 1194 64 0 0, XOB 6240 16 2 -18000, YOB 5002 15 2 -9000, DHR 4215 23 5 -2400000,
    ELV 10199 17 0 -1000, TYP 55007 10 0 0, RSRD 35200 9 0 0, IALR 10082 17 3 -65536,
    CAT 8193 6 0 0, ZOB 10007 17 0 -1000, ZQM 10246 5 0 0, TOB 12245 14 1 -2732, TQM 12246 5 0 0,
    TPC 12247 5 0 0, TFC 12249 14 1 -2732, QFC 13249 16 0 0, UOB 11003 13 1 -4096,
    VOB 11004 13 1 -4096, XDR 6241 16 2 -18000, YDR 5241 15 2 -9000, HRDR 4218 23 5 -2400000,
    ACRN 1008 64 0 0, YEAR 4001 12 0 0, MNTH 4002 4 0 0, DAYS 4003 6 0 0, HOUR 4004 5 0 0,
    MINU 4005 6 0 0, HMSL 7002 16 -1 -40, FLVLST 7010 16 0 -1024, TMDB 12101 16 2 0,
    QMAT 33193 4 0 0"""
# As in NCEP's tables, <X> is optional, {X} is a list and [X] is a stack of events.
SEQUENCES = {
    "AIRCAR": (348103, "HEADR {PRSLEVLA}"),
    "AIRCFT": (348104, "HEADR PRSLEVLA"),
    "ADPSFC": (348109, "HEADR"),
    "NC004010": (348110, "ACRN YEAR MNTH DAYS HOUR MINU FLVLST HMSL TMDB QMAT <RSRD_SEQ>"),
    "HEADR": (348001, "SID XOB YOB DHR ELV TYP <RSRD_SEQ>"),
    "RSRD_SEQ": (348081, "RSRD"),
    "PRSLEVLA": (348040, "IALR CAT [Z__EVENT] <T___INFO> [W__EVENT] <DRFTINFO>"),
    "Z__EVENT": (348174, "ZOB ZQM"),
    "T___INFO": (348143, "[T__EVENT] TFC QFC"),
    "T__EVENT": (348173, "TOB TQM TPC"),
    "W__EVENT": (348175, "UOB VOB"),
    "DRFTINFO": (348155, "XDR YDR HRDR"),
    "VIRTMP": (363008, ""),
}
TABLE_B = {name: list(map(int, rest)) for name, *rest in map(str.split, ELEMENTS.split(","))}
CODES = {name: entry[0] for name, entry in (TABLE_B | SEQUENCES).items()}
BRACKETS = {"{": (360002, 31001), "[": (360003, 31001), "<": (360004, 31000)}


def members(text, stored):
    """A sequence as the table messages hold it, or as plain BUFR descriptors."""
    for word in text.split():
        if word[0] in BRACKETS:
            yield from [BRACKETS[word[0]][0]] if stored else [101000, BRACKETS[word[0]][1]]
        yield CODES[word.strip("{}[]<>")]


def units(name):
    return "CCITT IA5" if name in ("SID", "ACRN") else "NUMERIC"


def table_messages():
    def counted(entries):
        return bytes([len(entries)]) + "".join(entries).encode()

    types = [f"{code % 1000:03}{name:64}" for name, (code, _) in list(SEQUENCES.items())[:4]]
    elements = [
        f"{code:06}{name:64}{units(name):24}{scale:<+4}{reference:<+11}{width:<3}"
        for name, (code, width, scale, reference) in TABLE_B.items()
    ]
    named = {name: (code, list(members(text, True))) for name, (code, text) in SEQUENCES.items()}
    for name, (code, factor) in zip(
        ("DRP8BIT", "DRPSTAK", "DRP1BIT"), BRACKETS.values(), strict=True
    ):
        named[name] = (code, [101000, factor])
    sequences = [
        f"{code}{name:64}{chr(len(inner))}" + "".join(f"{member:06}" for member in inner)
        for name, (code, inner) in named.items()
    ]
    layout = [103000, 31001, 1, 2, 3, 101000, 31001, 300004]
    layout += [105000, 31001, 300003, 205064, 101000, 31001, 30]
    parts = [(types, elements[:12], []), ([], elements[12:], []), ([], [], sequences)]
    return [
        framed(layout, b"".join(map(counted, part)), 1, category=11, version=13, edition=3)
        for part in parts
    ]


def message(name, *subsets, date=(2021, 1, 1, 0, 0), edition=3):
    tables = {code: (*rest, units(mnemonic)) for mnemonic, (code, *rest) in TABLE_B.items()}
    tables |= {code: list(members(text, False)) for code, text in SEQUENCES.values()}
    data = ""
    for values in subsets:
        body = bits([listed([CODES[name]], values, tables)])
        padding = 8 - len(body) % 8
        data += f"{(len(body) + padding) // 8 + 3:016b}{body}{padding:08b}" + "0" * padding
    layout = [63000, CODES[name], 102000, 31001, 206001, 63255]
    header = {"category": CODES[name] % 1000, "version": 13, "date": date, "edition": edition}
    return framed(layout, data, len(subsets), **header)


def header(name="N1", hours=-0.5, kind=130, restriction=None):
    return [name, 255.5, 40, hours, 1500, kind, *([1, restriction] if restriction else [0])]


def level(
    heights=((1500, 1),), events=(), wind=(), drift=(), rate=None, kind=6, guess=(None, None)
):
    def stack(entries):
        return [len(entries), *(value for entry in entries for value in entry)]

    mass = [1, *stack(events), *guess] if events else [0]
    return [rate, kind, *stack(heights), *mass, *stack(wind), *stack([drift] if drift else [])]


def single(**given):
    return message("AIRCFT", header() + level(**given))
