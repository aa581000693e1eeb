"""What becomes of each class and attribute of CGMES, and of each element of XIIDM. What is not listed is warned of."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import cache

from ecsim.formats.cgmes.archive import Document
from ecsim.formats.cgmes.cim import Cim, number
from ecsim.formats.cgmes.markup import walk
from ecsim.formats.fields import Fields, LeftOut, Omissions
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.syntax.source import printable

# Each object of these classes must turn up in pypowsybl's network.
EQUIPMENT = (
    "ACLineSegment SeriesCompensator EquivalentBranch PowerTransformer Switch Breaker Disconnector LoadBreakSwitch "
    "Fuse Jumper ProtectedSwitch DisconnectingCircuitBreaker GroundDisconnector EnergyConsumer ConformLoad "
    "NonConformLoad StationSupply EnergySource AsynchronousMachine SynchronousMachine ExternalNetworkInjection "
    "EquivalentInjection EquivalentShunt LinearShuntCompensator NonlinearShuntCompensator StaticVarCompensator "
    "CsConverter VsConverter"
)
CLASSES = Fields(
    applied=f"{EQUIPMENT} Equipment Terminal ConnectivityNode Topological* BaseVoltage VoltageLevel Substation "
    "BusbarSection PowerTransformerEnd *TapChanger* NonlinearShuntCompensatorPoint RegulatingControl *GeneratingUnit "
    "ReactiveCapabilityCurve VsCapabilityCurve CurveData LoadResponseCharacteristic OperationalLimit* CurrentLimit "
    "ApparentPowerLimit VoltageLimit Sv* Analog AnalogValue MeasurementValueQuality Location PositionPoint "
    "CoordinateSystem DC* ACDCConverterDCTerminal ActivePowerLimit Discrete DiscreteValue ValueAliasSet ValueToAlias",
    harmless="*GeographicalRegion Line Bay Junction BoundaryPoint BusNameMarker ReportingGroup *LoadArea *LoadGroup "
    "ControlArea* TieFlow EnergySchedulingType FossilFuel Hydro* *Plant *Schedule RegularTimePoint Season DayType "
    "GrossToNetActivePowerCurve EquivalentNetwork Ground GroundingImpedance PetersenCoil "
    "MutualCoupling *Transformer SurgeArrester WaveTrap FaultIndicator PostLineSensor MeasurementValueSource "
    "AnalogLimit* AnalogControl Accumulator* DiscreteCommand StringMeasurement* Command SetPoint "
    "RaiseLowerCommand Diagram* TextDiagramObject VisibilityLayer Name NameType*",
)

_WORDS = ("true", "false", "nan")
_SEQUENCES = "[rxbg][02] [bg]0ch"  # zero and negative, which a balanced state does not feel
_ALL, _NONE = Fields("*"), Fields(harmless="*")
_ONE_WAY = LeftOut("its impedance from the second end is taken to be that from the first")
# By the class that declares the attribute. Harmless ones serve short circuits, dispatch, or controls that are held.
ATTRIBUTES = {
    "IdentifiedObject": Fields(harmless="name mRID description shortName aliasName energyIdentCodeEic"),
    "PowerSystemResource": _NONE,
    "Equipment": Fields("inService normallyInService EquipmentContainer", "aggregate networkAnalysisEnabled"),
    "ConductingEquipment": Fields("BaseVoltage"),
    "ACDCTerminal": Fields("connected sequenceNumber", "BusNameMarker"),
    "Terminal": Fields(
        "ConductingEquipment ConnectivityNode TopologicalNode",
        left_out={"phases": LeftOut("is taken to have all three phases", ("ABC", "ABCN", "N"))},
    ),
    "ConnectivityNode": Fields("ConnectivityNodeContainer TopologicalNode", "boundaryPoint fromEnd* toEnd*"),
    "TopologicalNode": Fields("BaseVoltage ConnectivityNodeContainer", "boundaryPoint fromEnd* toEnd* ReportingGroup"),
    "TopologicalIsland": Fields(harmless="AngleRefTopologicalNode TopologicalNodes"),
    "BaseVoltage": Fields("nominalVoltage"),
    "VoltageLevel": Fields("BaseVoltage Substation highVoltageLimit lowVoltageLimit"),
    "Conductor": Fields(harmless="length"),
    "ACLineSegment": Fields("r x bch gch", f"{_SEQUENCES} shortCircuitEndTemperature"),
    "SeriesCompensator": Fields("r x", f"{_SEQUENCES} varistor*"),
    "EquivalentBranch": Fields("r x", "negative* positive* zero*", {"r21": _ONE_WAY, "x21": _ONE_WAY}),
    "Switch": Fields("open normalOpen", "retained locked ratedCurrent"),
    "PowerTransformerEnd": Fields(
        "PowerTransformer r x g b ratedU ratedS phaseAngleClock", f"{_SEQUENCES} connectionKind"
    ),
    "TransformerEnd": Fields("Terminal endNumber BaseVoltage", "grounded [rx]ground"),
    "TapChanger": Fields("step lowStep highStep neutralStep normalStep controlEnabled", "neutralU ltcFlag *Control"),
    "RatioTapChanger": Fields("TransformerEnd stepVoltageIncrement RatioTapChangerTable", "tculControlMode"),
    "PhaseTapChanger": Fields("TransformerEnd"),
    "PhaseTapChangerLinear": Fields("stepPhaseShiftIncrement xMin xMax"),
    "PhaseTapChangerNonLinear": Fields("voltageStepIncrement xMin xMax"),
    "PhaseTapChangerAsymmetrical": Fields("windingConnectionAngle"),
    "TapChangerTablePoint": Fields("step ratio r x g b"),
    "EnergyConsumer": Fields("p q LoadResponse", "[pq]fixed*"),
    "EnergySource": Fields(
        "activePower reactivePower",
        "r x [rx][0n] nominalVoltage p[Mm]* *SchedulingType",
        dict.fromkeys(("voltageMagnitude", "voltageAngle"), LeftOut("is taken as its power, and holds no voltage")),
    ),
    "LoadResponseCharacteristic": Fields("exponentModel [pq]Constant* [pq]VoltageExponent", "[pq]FrequencyExponent"),
    "RotatingMachine": Fields("p q GeneratingUnit", "rated*"),
    "SynchronousMachine": Fields(
        "minQ maxQ InitialReactiveCapabilityCurve referencePriority qPercent",
        f"r {_SEQUENCES} type operatingMode earthing* ikk mu sat* shortCircuitRotorType voltageRegulationRange",
    ),
    "ExternalNetworkInjection": Fields(
        "p q m??[PQ] referencePriority", "governorSCD ikSecond *Current *Ratio voltageFactor"
    ),
    "EquivalentInjection": Fields("p q m??[PQ] regulation* ReactiveCapabilityCurve", f"r x {_SEQUENCES}"),
    "EquivalentShunt": Fields("g b"),
    "ShuntCompensator": Fields("sections normalSections maximumSections", "nomU grounded aVRDelay switchOn* voltageS*"),
    "LinearShuntCompensator": Fields("[gb]PerSection", "[gb]0PerSection"),
    "NonlinearShuntCompensatorPoint": Fields("g b sectionNumber NonlinearShuntCompensator", _SEQUENCES),
    "StaticVarCompensator": Fields("q slope capacitiveRating inductiveRating voltageSetPoint sVCControlMode"),
    "RegulatingCondEq": Fields("controlEnabled RegulatingControl"),
    "RegulatingControl": Fields("Terminal mode enabled targetValue*", "discrete targetDeadband m??AllowedTargetValue"),
    "Measurement": Fields("*Terminal PowerSystemResource unitSymbol unitMultiplier phases", "measurementType"),
    "Discrete": Fields("maxValue ValueAliasSet", "minValue normalValue"),
    "DiscreteValue": Fields("Discrete value", "Command"),
    "Analog": Fields("positiveFlowIn maxValue", "minValue normalValue"),
    "AnalogValue": Fields("Analog value"),
    **dict.fromkeys(("SvVoltage", "SvPowerFlow", "SvInjection", "SvTapStep", "SvShuntCompensatorSections"), _ALL),
    **dict.fromkeys(("SvStatus", "SvSwitch", "CurveData", "CurrentLimit", "ApparentPowerLimit", "VoltageLimit"), _ALL),
    **dict.fromkeys(("ActivePowerLimit", "ValueToAlias", "ValueAliasSet"), _ALL),
    **dict.fromkeys(("PhaseTapChangerTabular", "PhaseTapChangerTablePoint", "RatioTapChangerTablePoint"), _ALL),
}
# Classes none of whose own attributes can change a balanced state, or whose few that do need no check here.
_UNCHECKED = Fields(
    harmless=f"{CLASSES.harmless} Substation BusbarSection *ConformLoad AsynchronousMachine *GeneratingUnit "
    "EquivalentEquipment Curve OperationalLimit* MeasurementValue* Quality61850 Location PositionPoint "
    "CoordinateSystem DC* ACDCConverter* CsConverter VsConverter"
)
# pypowsybl takes 0, or passes over the object, where one of these is missing.
_REQUIRED = {
    "ACLineSegment": "ACLineSegment.r ACLineSegment.x",
    "SeriesCompensator": "SeriesCompensator.x",
    "EquivalentBranch": "EquivalentBranch.x",
    "PowerTransformerEnd": "PowerTransformerEnd.x PowerTransformerEnd.ratedU PowerTransformerEnd.PowerTransformer",
    "RatioTapChanger": "RatioTapChanger.TransformerEnd TapChanger.neutralStep",
    "PhaseTapChanger*ymmetrical PhaseTapChangerLinear PhaseTapChangerTabular": "PhaseTapChanger.TransformerEnd",
    "LinearShuntCompensator": "LinearShuntCompensator.bPerSection",
}
_REQUIRED_IN_SSH = {
    "EnergyConsumer *ConformLoad StationSupply": "EnergyConsumer.p EnergyConsumer.q",
    "*ynchronousMachine": "RotatingMachine.p RotatingMachine.q",
    "ExternalNetworkInjection": "ExternalNetworkInjection.p ExternalNetworkInjection.q",
}


def review_cim(cim: Cim, omissions: Omissions, at: Position) -> None:
    by_class = defaultdict(list)
    for mrid, kind in cim.classes.items():
        by_class[kind].append(mrid)
    passed_over, required = set(), dict(_REQUIRED)
    if "ACDCTerminal.connected" in cim.columns:
        required |= _REQUIRED_IN_SSH
    else:
        omissions.note("profile", ["SSH"], "missing, so nothing has a set point, and switches and taps stand as normal")
    for kind, mrids in by_class.items():
        if CLASSES.loss(kind):
            omissions.note(printable(kind), cim.names(mrids), "not modelled, and left out")
        if Fields(CLASSES.applied).loss(kind):
            passed_over.update(mrids)
        for key in " ".join(keys for kinds, keys in required.items() if not Fields(kinds).loss(kind)).split():
            lacking = [mrid for mrid in mrids if mrid not in cim.columns.get(key, ())]
            omissions.note(kind, cim.names(lacking), f"its {key.partition('.')[2]} is missing")
    for key, column in cim.columns.items():
        owner, _, attribute = key.partition(".")
        fields = ATTRIBUTES.get(owner) or (Fields() if _UNCHECKED.loss(owner) else _NONE)
        cells = {mrid: text for mrid, text in column.items() if mrid not in passed_over}
        if fields.loss(attribute):
            if key in ("EquivalentBranch.r21", "EquivalentBranch.x21"):
                forward = dict(zip(cells, cim.numbers(key.removesuffix("21"), cells)))
                cells = {mrid: text for mrid, text in cells.items() if number(text) != forward[mrid]}
            values = [0 if text == "false" or number(text) == 0 else text for text in cells.values()]
            omissions.review(printable(owner), fields, {printable(attribute): values}, cim.names(cells))
        elif not Fields(fields.applied).loss(attribute):
            _check_applied(cim, key, cells, omissions, at)


def _check_applied(cim: Cim, key: str, cells: dict[str, str], omissions: Omissions, at: Position) -> None:
    """pypowsybl takes a default for a value that it cannot read, and any one of two that disagree."""
    owner, _, attribute = key.partition(".")
    if twice := cim.contradicted.get(key):
        message = f"{owner} {name_some(cim.names(twice))}: {attribute} is given twice, with different values"
        raise InputError.of(message, at, "a model holds the files of one scenario")
    if key in cim.references:
        lost = [mrid for mrid, target in cells.items() if target not in cim.classes]
        omissions.note(owner, cim.names(lost), f"its {attribute} is not in the model; a file may be missing")
    elif key not in cim.enumerations:
        faulty = [mrid for mrid, text in cells.items() if math.isnan(number(text)) and text.lower() not in _WORDS]
        if faulty:
            raise InputError.of(f"{owner} {name_some(cim.names(faulty))}: {attribute} cannot be read", at)


_HELD = LeftOut("is taken as constant power")
XIIDM_ELEMENTS = Fields(
    applied="network substation voltageLevel *BreakerTopology bus busbarSection switch internalConnection inj line "
    "tieLine danglingLine* boundaryLine* *WindingsTransformer *TapChanger* step terminalRef regulatingTerminal load "
    "generator battery shunt* section staticVarCompensator *ConverterStation hvdcLine minMaxReactiveLimits "
    "reactiveCapabilityCurve point operationalLimitsGroup* currentLimits* apparentPowerLimits* extension "
    "slackTerminal referencePriorit* substationPosition coordinate coordinatedReactiveControl "
    "voltagePerReactivePowerControl",
    harmless="property alias temporaryLimit activePowerLimits* voltageAngleLimit from to area* voltageLevelRef ground "
    "overloadManagementSystem *Tripping position *Position feeder* *ShortCircuit *Observability quality[PQV] detail "
    "activePowerControl entsoe* cgmes* *PhaseAngleClock baseVoltage* base hvdcOperatorActivePowerRange startup "
    "referenceTerminal* cimCharacteristics",
    left_out={"zipModel": _HELD, "exponentialModel": _HELD},
)


def review_xiidm(document: Document, omissions: Omissions) -> None:
    """Names each element that is not applied by the nearest id, and says nothing of what lies inside it."""
    unapplied, lost = cache(Fields(XIIDM_ELEMENTS.applied).loss), cache(XIIDM_ELEMENTS.loss)
    found: defaultdict[int, list[tuple[str, str]]] = defaultdict(list)  # elements and ids, by the depth they came to

    def visit(depth: int, namespace: str, name: str, attributes: dict[str, str], text: str) -> None:
        inside = found.pop(depth + 1, [])
        if unapplied(name):
            inside = [(name, "")] if lost(name) else []
        found[depth] += [(element, owner or attributes.get("id", "")) for element, owner in inside]

    walk(document, visit)
    for element, owner in found[0]:
        omissions.review("element", XIIDM_ELEMENTS, {element: [1]}, [printable(owner)])
