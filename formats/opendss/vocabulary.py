"""The allow-list: OpenDSS's commands, options, classes and properties, and which of them are passed on.

Each list is in OpenDSS's own order, which decides what an abbreviation or a position means. A word marked - is held
back and cannot change a snapshot or a rating, as a test shows in OpenDSS itself. One marked ? is held back and can, so
it is named in a warning, as is any that is not listed. Nothing that names a file, a library, a program or a host is
passed on.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from ecsim.formats.opendss.syntax import Parameter

HARMLESS, MATTERS = "-", "?"


class Words:
    def __init__(self, text: str) -> None:
        self.words = text.split()

    @cached_property
    def _places(self) -> dict[str, int]:
        names = list(enumerate(word[word[0] in HARMLESS + MATTERS :] for word in self.words))
        short = {name[:size]: place for place, name in reversed(names) for size in range(1, len(name))}
        return short | {name: place for place, name in names}

    def place(self, word: str) -> int | None:
        """Of that name, or else of the first that begins so."""
        return self._places.get(word.lower())

    def named(self, given: list[Parameter]) -> Iterator[Parameter]:
        """Under their full words, with those words' marks. A value with no name is for the word after the last."""
        place: int | None = -1
        for parameter in given:
            place = self.place(parameter.name) if parameter.name else None if place is None else place + 1
            known = place is not None and place < len(self.words)
            word = self.words[place or 0] if known else MATTERS + (parameter.name or parameter.value)[:40]
            yield parameter._replace(name=word)


COMMANDS = Words(
    "new edit more m ~ select -save -show solve enable disable -plot reset compile set -dump open close -// redirect "
    "-help -quit -? ?next -panel -sample clear -about calcvoltagebases setkvbase -buildy -get -init -export -fileedit "
    "-voltages -currents -powers -seqvoltages -seqcurrents -seqpowers -losses -phaselosses -cktlosses allocateloads "
    "-formedit -totals ?capacity -classes -userclasses -zsc -zsc10 -zscrefresh -ysc -puvoltages -varvalues -varnames "
    "buscoords makebuslist ?makeposseq ?reduce -interpolate -alignfile -top -rotate -vdiff -summary ?distribute "
    "-di_plot -comparecases -yearlycurves cd -visualize -closedi ?doscmd ?estimate reconductor -_initsnap "
    "-_solvenocontrol -_samplecontrols ?_docontrolactions -_showcontrolqueue -_solvedirect -_solvepflow -addbusmarker "
    "-uuids setloadandgenkv -cvrtloadshapes -nodediff ?rephase setbusxy ?updatestorage ?obfuscate latlongcoords "
    "batchedit -pstcalc ?variable reprocessbuses -clearbusmarkers -relcalc var ?cleanup ?finishtimestep -nodelist "
    "?connect -disconnect remove -calcincmatrix -calcincmatrix_o -refine_buslevels -calclaplacian -exportoverloads "
    "-exportvviolations -zsc012 -allpceatbus -allpdeatbus -totalpowers -giscoords clearall -comhelp ?newactor -wait "
    "solveall ?abort ?clone"
)
OPTIONS = Words(
    "type element hour sec ?year frequency -stepsize mode random -number time class object ?circuit -editor "
    "tolerance -maxiterations -h ?loadmodel loadmult -normvminpu -normvmaxpu -emergvminpu -emergvmaxpu -%mean "
    "-%stddev -ldcurve -%growth -genkw -genpf -capkvar -addtype ?allowduplicates zonelock -ueweight -lossweight "
    "-ueregs -lossregs voltagebases -algorithm -trapezoidal -autobuslist controlmode -tracecontrol genmult "
    "-defaultdaily -defaultyearly allocationfactors ?cktmodel ?pricesignal -pricecurve -terminal basefrequency "
    "-harmonics -maxcontroliter -bus datapath -keeplist -reduceoption -demandinterval %normal -diverbose -casename "
    "-markercode -nodewidth -log -recorder -overloadreport -voltexceptionreport cfactors -showexport "
    "numallociterations defaultbasefrequency -markswitches -switchmarkercode -daisysize -marktransformers "
    "-transmarkercode -transmarkersize ?loadshapeclass earthmodel -querylog -markcapacitors -markregulators "
    "-markpvsystems -markstorage -capmarkercode -regmarkercode -pvmarkercode -storemarkercode -capmarkersize "
    "-regmarkersize -pvmarkersize -storemarkersize -neglectloady -markfuses -fusemarkercode -fusemarkersize "
    "-markreclosers -reclosermarkercode -reclosermarkersize -registryupdate -markrelays -relaymarkercode "
    "-relaymarkersize -processtime -totaltime -steptime -sampleenergymeters -miniterations -dssvisualizationtool "
    "-keepload -zmag ?seasonrating -seasonsignal -linetypes -eventlogdefault longlinecorrection -showreports -numcpus "
    "-numcores -numactors ?activeactor -cpu -actorprogress -parallel -concatenatereports -numanodes"
)
CLASSES = {
    "linecode": Words(
        "nphases r1 x1 r0 x0 c1 c0 units rmatrix xmatrix cmatrix basefreq normamps emergamps faultrate pctperm repair "
        "kron rg xg rho neutral b1 b0 seasons ratings linetype like"
    ),
    "wiredata": Words(
        "rdc rac runits gmrac gmrunits radius radunits normamps emergamps diam seasons ratings capradius like"
    ),
    "cndata": Words(
        "k diastrand gmrstrand rstrand epsr inslayer diains diacable rdc rac runits gmrac gmrunits radius radunits "
        "normamps emergamps diam seasons ratings capradius like"
    ),
    "tsdata": Words(
        "diashield tapelayer tapelap epsr inslayer diains diacable rdc rac runits gmrac gmrunits radius radunits "
        "normamps emergamps diam seasons ratings capradius like"
    ),
    "linespacing": Words("nconds nphases x h units like"),
    "linegeometry": Words(
        "nconds nphases cond wire x h units normamps emergamps reduce spacing wires cncable tscable cncables tscables "
        "seasons ratings linetype like"
    ),
    "xfmrcode": Words(
        "phases windings wdg conn kv kva tap %r rneut xneut conns kvs kvas taps xhl xht xlt xscarray thermal n m "
        "flrise hsrise %loadloss %noloadloss normhkva emerghkva maxtap mintap numtaps %imag ppm_antifloat %rs x12 x13 "
        "x23 rdcohms seasons ratings like"
    ),
    "loadshape": Words(
        "npts interval mult hour mean stddev -csvfile -sngfile -dblfile action qmult useactual pmax qmax sinterval "
        "minterval pbase qbase pmult -pqcsvfile -memorymapping interpolation like"
    ),
    "xycurve": Words("npts points yarray xarray ?csvfile ?sngfile ?dblfile x y xshift yshift xscale yscale like"),
    "tcc_curve": Words("npts c_array t_array like"),
    "line": Words(
        "bus1 bus2 linecode length phases r1 x1 r0 x0 c1 c0 rmatrix xmatrix cmatrix switch rg xg rho geometry units "
        "spacing wires earthmodel cncables tscables b1 b0 seasons ratings linetype normamps emergamps faultrate "
        "pctperm repair basefreq enabled like"
    ),
    "transformer": Words(
        "phases windings wdg bus conn kv kva tap %r rneut xneut buses conns kvs kvas taps xhl xht xlt xscarray "
        "thermal n m flrise hsrise %loadloss %noloadloss normhkva emerghkva sub maxtap mintap numtaps subname %imag "
        "ppm_antifloat %rs bank xfmrcode xrconst x12 x13 x23 leadlag wdgcurrents core rdcohms seasons ratings "
        "normamps emergamps faultrate pctperm repair basefreq enabled like"
    ),
    "capacitor": Words(
        "bus1 bus2 phases kvar kv conn cmatrix cuf r xl harm numsteps states normamps emergamps faultrate pctperm "
        "repair basefreq enabled like"
    ),
    "reactor": Words(
        "bus1 bus2 phases kvar kv conn rmatrix xmatrix parallel r x rp z1 z2 z0 z rcurve lcurve lmh normamps "
        "emergamps faultrate pctperm repair basefreq enabled like"
    ),
    "fault": Words(
        "bus1 bus2 phases r %stddev gmatrix ontime temporary minamps normamps emergamps faultrate pctperm repair "
        "basefreq enabled like"
    ),
    "vsource": Words(
        "bus1 basekv pu angle frequency phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 scantype sequence bus2 "
        "z1 z0 z2 puz1 puz0 puz2 basemva yearly daily duty model puzideal -spectrum basefreq enabled like"
    ),
    "isource": Words(
        "bus1 amps angle frequency phases scantype sequence yearly daily duty bus2 -spectrum basefreq enabled like"
    ),
    "load": Words(
        "phases bus1 kv kw pf model yearly daily duty -growth conn kvar rneut xneut status class vminpu vmaxpu "
        "vminnorm vminemerg xfkva allocationfactor kva %mean %stddev cvrwatts cvrvars kwh kwhdays cfactor cvrcurve "
        "numcust zipv %seriesrl relweight vlowpu puxharm xrharm -spectrum basefreq enabled like"
    ),
    "generator": Words(
        "phases bus1 kv kw pf kvar model vminpu vmaxpu yearly daily duty dispmode dispvalue conn status class vpu "
        "maxkvar minkvar pvfactor forceon kva mva xd xdp xdpp h d ?usermodel -userdata ?shaftmodel -shaftdata "
        "dutystart -debugtrace balanced xrdp usefuel fuelkwh %fuel %reserve refuel -dynamiceq -dynout -spectrum "
        "basefreq enabled like"
    ),
    "pvsystem": Words(
        "phases bus1 kv irradiance pmpp %pmpp temperature pf conn kvar kva %cutin %cutout effcurve p-tcurve %r %x "
        "model vminpu vmaxpu balanced limitcurrent yearly daily duty -tyearly -tdaily -tduty class ?usermodel "
        "-userdata -debugtrace varfollowinverter dutystart wattpriority pfpriority %pminnovars %pminkvarmax kvarmax "
        "kvarmaxabs kvdc kp pitol safevoltage safemode -dynamiceq -dynout controlmode amplimit amplimitgain -spectrum "
        "basefreq enabled like"
    ),
    "storage": Words(
        "phases bus1 kv conn kw kvar pf kva %cutin %cutout effcurve varfollowinverter kvarmax kvarmaxabs wattpriority "
        "pfpriority %pminnovars %pminkvarmax kwrated %kwrated kwhrated kwhstored %stored %reserve state %discharge "
        "%charge %effcharge %effdischarge %idlingkw %idlingkvar %r %x model vminpu vmaxpu balanced limitcurrent "
        "yearly daily duty dispmode dischargetrigger chargetrigger timechargetrig class ?dynadll -dynadata ?usermodel "
        "-userdata -debugtrace kvdc kp pitol safevoltage safemode -dynamiceq -dynout controlmode amplimit "
        "amplimitgain -spectrum basefreq enabled like"
    ),
    "indmach012": Words(
        "phases bus1 kv kw pf conn kva h d purs puxs purr puxr puxm slip maxslip slipoption yearly daily duty "
        "-debugtrace -spectrum basefreq enabled like"
    ),
    "regcontrol": Words(
        "transformer winding vreg band ptratio ctprim r x bus delay reversible revvreg revband revr revx tapdelay "
        "-debugtrace maxtapchange inversetime tapwinding vlimit ptphase revthreshold revdelay revneutral -eventlog "
        "remoteptratio tapnum reset ldc_z rev_z cogen basefreq enabled like"
    ),
    "capcontrol": Words(
        "element terminal capacitor type ptratio ctratio onsetting offsetting delay voltoverride vmax vmin delayoff "
        "deadtime ctphase ptphase vbus -eventlog ?usermodel -userdata pctminkvar reset controlsignal basefreq enabled "
        "like"
    ),
    "swtcontrol": Words("switchedobj switchedterm action lock delay normal state reset basefreq enabled like"),
    "invcontrol": Words(
        "derlist mode combimode vvc_curve1 hysteresis_offset voltage_curvex_ref avgwindowlen voltwatt_curve dbvmin "
        "dbvmax argralowv argrahiv dynreacavgwindowlen deltaq_factor voltagechangetolerance varchangetolerance "
        "voltwattyaxis rateofchangemode lpftau risefalllimit deltap_factor -eventlog refreactivepower "
        "activepchangetolerance monvoltagecalc monbus monbusesvbase voltwattch_curve wattpf_curve wattvar_curve "
        "vv_refreactivepower pvsystemlist vsetpoint controlmodel basefreq enabled like"
    ),
    "expcontrol": Words(
        "pvsystemlist vreg slope vregtau qbias vregmin vregmax qmaxlead qmaxlag -eventlog deltaq_factor preferq "
        "tresponse derlist basefreq enabled like"
    ),
    "storagecontroller": Words(
        "element terminal monphase kwtarget kwtargetlow %kwband kwband %kwbandlow kwbandlow elementlist weights "
        "modedischarge modecharge timedischargetrigger timechargetrigger %ratekw %ratecharge %reserve kwhtotal "
        "kwtotal kwhactual kwactual kwneed yearly daily duty -eventlog inhibittime tup tflat tdn kwthreshold "
        "dispfactor resetlevel seasons seasontargets seasontargetslow basefreq enabled like"
    ),
    "gendispatcher": Words("element terminal kwlimit kwband kvarlimit genlist weights basefreq enabled like"),
    "relay": Words(
        "monitoredobj monitoredterm switchedobj switchedterm type phasecurve groundcurve phasetrip groundtrip tdphase "
        "tdground phaseinst groundinst reset shots recloseintervals delay overvoltcurve undervoltcurve kvbase "
        "47%pickup 46baseamps 46%pickup 46isqt variable overtrip undertrip breakertime action z1mag z1ang z0mag z0ang "
        "mphase mground -eventlog -debugtrace distreverse normal state doc_tiltanglelow doc_tiltanglehigh "
        "doc_tripsettinglow doc_tripsettinghigh doc_tripsettingmag doc_delayinner doc_phasecurveinner "
        "doc_phasetripinner doc_tdphaseinner doc_p1blocking basefreq enabled like"
    ),
    "recloser": Words(
        "monitoredobj monitoredterm switchedobj switchedterm numfast phasefast phasedelayed groundfast grounddelayed "
        "phasetrip groundtrip phaseinst groundinst reset shots recloseintervals delay action tdphfast tdgrfast "
        "tdphdelayed tdgrdelayed normal state basefreq enabled like"
    ),
    "fuse": Words(
        "monitoredobj monitoredterm switchedobj switchedterm fusecurve ratedcurrent delay action normal state "
        "basefreq enabled like"
    ),
    "energymeter": Words(
        "element terminal action option kvanormal kvaemerg peakcurrent zonelist localonly mask losses linelosses "
        "xfmrlosses seqlosses 3phaselosses vbaselosses phasevoltagereport int_rate int_duration saifi saifikw saidi "
        "caidi custinterrupts basefreq enabled like"
    ),
    "sensor": Words(
        "element terminal kvbase clear kvs currents kws kvars conn deltadirection %error weight basefreq enabled like"
    ),
}
# An `action=` goes by its first letter. Any other than these clears registers or writes a file, and is harmless.
ACTIONS = {"loadshape": {"n": "normalize"}, "energymeter": {"a": "allocate", "r": MATTERS + "reduce"}}
# The library pastes these commands' values into commands of its own.
PASTED = {
    "reconductor": Words("line1 line2 linecode geometry ?editstring nphases"),
    "remove": Words("elementname keepload ?editstring"),
}
HARMLESS_CLASSES = ("monitor", "spectrum", "growthshape", "tshape", "priceshape", "dynamicexp")
# Without one of these the grid would fall apart, so that a warning is not enough.
REFUSED_CLASSES = ("autotrans", "upfc", "vsconverter", "gicline", "gictransformer")
