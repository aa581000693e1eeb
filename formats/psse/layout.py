"""The format, field by field: where each stands in each revision, and what becomes of it. The names are RAWX's."""

from __future__ import annotations

from ecsim.formats.fields import Fields, LeftOut

REVISIONS = range(30, 36)

# What people call each section, and the words by which the comments on closing lines name it.
SECTIONS = {
    "system": ("system-wide", "SYSTEM.WIDE"),
    "bus": ("bus", "BUS"),
    "load": ("load", "LOAD"),
    "fixshunt": ("fixed shunt", "FIXED (BUS )?SHUNT"),
    "generator": ("generator", "GENERATOR"),
    "acline": ("branch", "(NON.?TRANSFORMER )?BRANCH"),
    "sysswd": ("switching device", "SYSTEM SWITCHING DEVICE"),
    "transformer": ("transformer", "TRANSFORMER"),
    "area": ("area", "AREA( INTERCHANGE)?"),
    "twotermdc": ("DC line", "TWO.TERMINAL DC( LINE)?"),
    "vscdc": ("VSC line", "VSC DC( LINE)?|VOLTAGE SOURCE CONVERTER"),
    "impcor": ("impedance correction", "(TRANSFORMER )?IMPEDANCE CORRECTION"),
    "ntermdc": ("multi-terminal DC line", "MULTI.TERMINAL DC( LINE)?"),
    "msline": ("multi-section line", "MULTI.SECTION LINE"),
    "zone": ("zone", "ZONE"),
    "iatrans": ("inter-area transfer", "INTER.?AREA TRANSFER"),
    "owner": ("owner", "OWNER"),
    "facts": ("FACTS device", "FACTS( CONTROL)?( DEVICE)?"),
    "swshunt": ("switched shunt", "SWITCHED SHUNT"),
    "gne": ("GNE device", "GNE( DEVICE)?"),
    "indmach": ("induction machine", "INDUCTION MACHINE"),
    "sub": ("substation", "SUBSTATION"),
}
_ADDED_IN = {"fixshunt": 31, "gne": 32, "indmach": 33, "system": 34, "sysswd": 34, "sub": 34}


def section_order(revision: int) -> list[str]:
    order = [section for section in SECTIONS if _ADDED_IN.get(section, 0) <= revision]
    if revision == 30:
        order.remove("swshunt")
        order.insert(order.index("impcor"), "swshunt")
    return order


def record_layouts(revision: int) -> dict[str, list[list[str]]]:
    """For each kind of record in a RAW file, the fields on each of its lines."""

    def only(first: int, last: int, names: str) -> str:
        return names if first <= revision <= last else ""

    def since(first: int, names: str) -> str:
        return only(first, REVISIONS[-1], names)

    def each(template: str, *marks: object) -> list[str]:
        return [template.replace("#", str(mark)) for mark in marks]

    def rates(stem: str = "") -> str:
        return " ".join(f"{stem}rate{k}" for k in range(1, 13 if revision >= 34 else 4))

    owners = " ".join(each("o# f#", 1, 2, 3, 4))
    winding = f"windv# nomv# ang# {rates('wdg#')} cod# cont# {since(35, 'node#')} rma# rmi# vma# vmi# ntp# tab# cr# cx#"
    bridge = f"ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# tmn# stp# ic# {since(35, 'nd#')} if# it# id# xcap#"
    converter = "ibus# type# mode# dcset# acset# aloss# bloss# minloss# smax# imax# pwf# maxq# minq# vsreg#"
    nreg, late_nreg = since(35, "nreg"), only(34, 34, "nreg")
    lines = {
        "caseid": ["ic sbase rev xfrrat nxfrat basfrq"],
        "bus": [
            only(30, 30, "ibus name baskv ide gl bl area zone vm va owner")
            or "ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo"
        ],
        "load": [f"ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt {since(34, _LOAD_SINCE_34)}"],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {nreg} mbase zr zx rt xt gtap stat rmpct pt pb {since(35, 'baslod')} "
            f"{owners} wmod wpf {late_nreg}"
        ],
        "acline": [
            f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {rates()} gi bi gj bj stat {since(31, 'met')} len {owners}"
        ],
        "sysswd": [f"ibus jbus ckt xpu {rates()} stat nstat met stype name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {owners} vecgrp zcod",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *each(f"{winding} cnxa# {only(34, 34, 'node#')}", 1, 2, 3),
        ],
        "area": ["iarea isw pdes ptol arname"],
        "twotermdc": [
            "name mdc rdc setvl vschd vcmod rcomp delti met dcvmin cccitmx cccacc",
            *each(f"{bridge} {only(34, 34, 'nd#')}", "r", "i"),
        ],
        "vscdc": [
            f"name mdc rdc {owners}",
            *each(f"{converter} {since(35, 'nreg#')} rmpct# {only(34, 34, 'nreg#')}", 1, 2),
        ],
        "impcor": ["itable tap refact imfact"],
        "ntermdc": ["name nconv ndcbs ndcln mdc vconv vcmod vconvn"],
        "ntermdcconv": ["name ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl dcpf marg cnvcod"],
        "ntermdcbus": ["name idc ib area zone dcname idc2 rgrnd owner"],
        "ntermdclink": [f"name idc jdc dcckt {since(31, 'met')} rdc ldc"],
        "msline": [f"ibus jbus mslid {since(31, 'met')} " + " ".join(each("dum#", *range(1, 10)))],
        "zone": ["izone zoname"],
        "iatrans": ["arfrom arto trid ptran"],
        "owner": ["iowner owname"],
        "facts": [
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner set1 set2 vsref "
            f"fcreg {nreg} mname {late_nreg}"
        ],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo swreg {nreg} rmpct rmidnt binit "
            + " ".join([*each(f"{since(35, 's#')} n# b#", *range(1, 9)), late_nreg])
        ],
        "gne": ["name stat"],
        "indmach": [
            "ibus imid stat sc dc area zone owner tc bc mbase ratekv pcode pset hconst aconst bconst dconst econst "
            "ra xa xm r1 x1 r2 x2 x3 e1 se1 e2 se2 ia1 ia2 xamult"
        ],
        "sub": ["isub name lati long srg"],
        "subnode": ["isub inode name ibus stat vm va"],
        "subswd": ["isub inode jnode swdid name type stat nstat xpu rate1 rate2 rate3"],
        "subterm": ["isub ibus inode type jbus kbus eqid"],
    }
    return {kind: [line.split() for line in record] for kind, record in lines.items()}


_LOAD_SINCE_34 = "dgenp dgenq dgenm loadtype"
_OWNERSHIP = "area zone owner o[1-4] f[1-4]"
_NO_EFFECT = Fields(harmless="*")
_CAPACITOR = LeftOut("its commutating capacitors count only for their reactive power at the fundamental")

# A control's settings count as harmless: the device is held where it stands, and named if the control would move it.
FIELDS = {
    "caseid": Fields("ic sbase rev xfrrat nxfrat", "basfrq title1 title2"),
    "general": Fields("thrshz", "*"),
    "solver": Fields("varlim areain", "*"),
    **dict.fromkeys(("gauss", "newton", "adjust", "tysl", "rating"), _NO_EFFECT),
    "bus": Fields("ibus name baskv ide gl bl vm va nvhi nvlo", f"evhi evlo {_OWNERSHIP}"),
    "load": Fields("ibus stat pl ql ip iq yp yq dgen[pqm]", f"loadid scale intrpt loadtype {_OWNERSHIP}"),
    "fixshunt": Fields("ibus stat gl bl", "shntid"),
    "generator": Fields(
        "ibus pg qg qt qb vs ireg stat rmpct wmod wpf",
        f"machid nreg mbase zr zx rt gtap pt pb baslod {_OWNERSHIP}",
        {"xt": LeftOut("as in PSS/E's power flow, its output counts at the bus, past its step-up transformer")},
    ),
    "acline": Fields("ibus jbus rpu xpu bpu rate1 [gb][ij] stat", f"ckt name rate* met len {_OWNERSHIP}"),
    "sysswd": Fields("ibus jbus xpu rate1 stat", "ckt rate* nstat met stype name"),
    "transformer": Fields(
        "[ijk]bus c[wzm] mag[12] stat zcod [rx]?_? sbase?_? vmstar anstar windv? nomv? ang? wdg?rate1 tab? cod?",
        f"ckt nmet name vecgrp wdg?rate* cont? node? rm[ai]? vm[ai]? ntp? c[rx]? cnxa? {_OWNERSHIP}",
    ),
    "area": Fields(harmless="iarea isw pdes ptol arname"),
    "twotermdc": Fields(
        "name mdc rdc setvl vschd rcomp ip? nb? anmn? rc? xc? ebas? tr? tap?",
        "vcmod delti met dcvmin cccitmx cccacc anmx? tmx? tmn? stp? ic? nd? if? it? id?",
        {"xcapr": _CAPACITOR, "xcapi": _CAPACITOR},
    ),
    "vscdc": Fields(
        "name mdc rdc ibus? type? mode? dcset? acset? aloss? bloss? minloss? maxq? minq? vsreg? rmpct? smax? imax?",
        f"pwf? nreg? {_OWNERSHIP}",
    ),
    "impcor": Fields("itable tap refact imfact"),
    "ntermdc": Fields("name nconv ndcbs ndcln mdc vconv vconvn", "vcmod"),
    "ntermdcconv": Fields("name ib nbrdg angmn rc xc ebas tr tap setvl", "angmx tpmx tpmn tstp dcpf marg cnvcod"),
    "ntermdcbus": Fields(
        "name idc ib", f"dcname rgrnd {_OWNERSHIP}", {"idc2": LeftOut("each converter is taken to be grounded")}
    ),
    "ntermdclink": Fields("name idc jdc rdc", "dcckt met ldc"),
    "msline": Fields(harmless="ibus jbus mslid met dum?"),
    "zone": Fields(harmless="izone zoname"),
    "iatrans": Fields(harmless="arfrom arto trid ptran"),
    "owner": Fields(harmless="iowner owname"),
    "facts": Fields(
        "name ibus jbus mode pdes qdes vset shmx rmpct set1 set2 fcreg",
        "trmx vtmn vtmx vsmx imx linx owner vsref nreg mname",
    ),
    "swshunt": Fields("ibus stat binit modsw", "shntid adjm vswhi vswlo swreg nreg rmpct rmidnt [snb][1-8]"),
    "gne": Fields("name stat", "*"),
    "indmach": Fields(
        "ibus stat mbase ratekv pcode pset ra xa xm r1 x1 r2 x2 x3",
        f"imid sc dc tc bc ?const e[12] se[12] ia[12] xamult {_OWNERSHIP}",
    ),
    "sub": Fields("isub lati long", "name srg"),
    "subnode": Fields("isub inode ibus stat", "name vm va"),
    "subswd": Fields("isub inode jnode stat xpu", "swdid name type nstat rate* rsetnam"),
    "subterm": Fields("isub inode", "type eqid [ijk]bus"),
}
