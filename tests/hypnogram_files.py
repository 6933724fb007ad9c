"""One scoring, as various tools write it.

It starts at 23:56 on 31 January, so it crosses a midnight and a month.
"""

import itertools
import json
from datetime import datetime, timedelta

import edfio

START = datetime(2026, 1, 31, 23, 56)
NAMES = ["W"] * 4 + ["N1"] * 2 + ["N2"] * 6 + ["N3"] * 5 + ["REM"] * 3
CODES = [("W", "N1", "N2", "N3", "REM").index(name) for name in NAMES]
RUNS = [
    (code, 30 * CODES.index(code), 30 * (CODES.index(code) + len(list(run))))
    for code, run in itertools.groupby(CODES)
]


def worded(words):
    return [words.split(",")[code] for code in CODES]


def clock(onset_s, layout="%H:%M:%S"):
    return (START + timedelta(seconds=onset_s)).strftime(layout)


def epochs(words, *events):
    """Onset, duration and label of each epoch and each event, in order."""
    return sorted([*((30 * at, 30, word) for at, word in enumerate(worded(words))), *events])


def remlogic(
    titles, layout, times="%H:%M:%S", words="SLEEP-S0,SLEEP-S1,SLEEP-S2,SLEEP-S4,SLEEP-REM"
):
    rows = epochs(words, (171, 40, "MCAP-A3"), (250, 12, "APNEA-OBSTRUCTIVE"), (520, 1, "SLEEP-RM"))
    head = (
        "RemLogic Event Export\nPatient:\tN 1\nPatient ID:\t12\nRecording "
        "Date:\t31/01/2026\n\nEvents Included:\n"
    )
    head += "".join(f"{label}\n" for label in sorted({row[2] for row in rows}))
    head += "\nScoring Session:\nScorer Name:\tA\nScoring Time:\t02/02/2026 - 12:00:00\n\n"
    during = worded("W,S1,S2,S4,R")
    lines = [
        layout.format(stage=during[s // 30], time=clock(s, times), event=e, s=length)
        for s, length, e in rows
    ]
    return head + "\n".join([titles, *lines, ""])


def noxturnal(head, layout, times, words, events):
    first, movement, arousal, position = events.split(",")
    rows = epochs(
        words, (-70, 0, first), (130, 9, movement), (280, 11, arousal), (-70, 900, position)
    )
    lines = [
        layout.format(
            start=clock(s, times),
            end=clock(s + length, times),
            event=event,
            s=length,
            epoch=s // 30 + 4,
            stage=worded(words)[max(s, 0) // 30],
            pulse="" if s < 90 else 61,
        )
        for s, length, event in rows
    ]
    return "\n".join([head, *lines, ""])


def alice_staging(rules, words):
    stages = "".join(
        f'<Stage Type="{words.split(",")[code]}" Start="{onset_s}" />\n'
        for code, onset_s, _ in RUNS
    )
    return f"<Neuro{rules}Staging>\n{stages}</Neuro{rules}Staging>"


def alice(user, machine=""):
    return (
        '<?xml version="1.0" encoding="utf-8"?>\n<PatientStudy xmlns="http://www.respironics.com/PatientStudy.xsd">\n'
        f"<Acquisition><Sessions><Session><RecordingStart>{START.isoformat()}</RecordingStart>"
        "<Duration>600</Duration><Segments><Segment><Duration>300</Duration></Segment></Segments></Session></Sessions>"
        '</Acquisition>\n<ScoringData><Events><Event Family="Neuro" Type="Arousal" Start="200" '
        'Duration="5" /></Events>'
        f'<StagingData StagingDisplay="NeuroAdultAASM"><MachineStaging>{machine}</MachineStaging>\n'
        f"<UserStaging>{user}</UserStaging></StagingData></ScoringData></PatientStudy>\n"
    )


def nsrr(rows):
    events = "".join(
        f"<ScoredEvent><EventType>{'Stages|Stages' if length == 30 else ''}</EventType>"
        f"<EventConcept>{label}</EventConcept><Start>{s}</Start><Duration>{length}</Duration></ScoredEvent>\n"
        for s, length, label in rows
    )
    return f"<PSGAnnotation><ScoredEvents>\n{events}</ScoredEvents></PSGAnnotation>\n"


def runs(layout, words="Wake,N1,N2,N3,REM"):
    return "".join(
        layout.format(v=words.split(",")[code], s=s, end=end, length=end - s)
        for code, s, end in RUNS
    )


def write_annotations(path, rows):
    notes = [
        edfio.EdfAnnotation(onset_s, duration_s or None, label)
        for onset_s, duration_s, label in rows
    ]
    edfio.Edf([], annotations=notes, starttime=START.time()).write(path)
    return path


AASM = alice_staging("AdultAASM", "Wake,NonREM1,NonREM2,NonREM3,REM")
WRONG = "REM,Wake,Wake,Wake,Wake"
FILES = {
    "cap.txt": remlogic(
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]\tLocation",
        "{stage}\tUnknown Position\t{time}\t{event}\t{s}\tROC-LOC",
    ),
    "cap_dotted.txt": remlogic(
        "Sleep Stage\tTime [hh:mm:ss]\tEvent\tDuration [s]\tLocation",
        "{stage}\t{time}\t{event}\t{s}\tC4-A1",
        "%H.%M.%S",
    ),
    "remlogic_aasm.txt": remlogic(
        "Sleep Stage\tPosition\tTime [hh:mm:ss]\tEvent\tDuration[s]",
        "{stage}\tR\t{time}\t{event}\t{s}.00",
        "%I:%M:%S %p",
        "W,N1,N2,N3,R",
    ),
    "remlogic_french.txt": remlogic(
        "Heure [hh:mm:ss]\tEvénement\tDurée[s]", "{time}\t{event}\t{s}", "%Y-%m-%dT%H:%M:%S.000000"
    ),
    "remlogic_two_columns.txt": remlogic("Time [hh:mm:ss]\tEvent", "{time}\t{event}"),
    "noxturnal_french.csv": noxturnal(
        "Heure de début,Heure de fin,Événement,Durée,Pouls (moy)\n[],[],[],[s],[bpm]",
        '{start},{end},{event},"{s},00",{pulse}',
        "%d/%m/%Y %H:%M:%S",
        "Éveil,N1,N2,N3,REM",
        "Début de l'analyse,Mouvement,Micro-éveil,Dos",
    ),
    "noxturnal_english.txt": noxturnal(
        "Event\tStart Epoch\tEnd Epoch\tStart Time\tEnd Time\tSleep\n[]\t[#]\t[#]\t[]\t[]\t[]",
        "{event}\t{epoch}\t{epoch}\t{start}\t{end}\t{stage}",
        "%m/%d/%Y %I:%M:%S %p",
        "Wake,N1,N2,N3,REM",
        "Analysis Start,Artifact,Arousal,Supine",
    ),
    "noxturnal_german.csv": noxturnal(
        "Anfangszeit;Endzeit;Ereignis;Dauer\n[];[];[];[s]",
        "{start};{end};{event};{s},0",
        "%d.%m.%Y %H.%M.%S",
        "Wach,N1,N2,N3,REM",
        "Analysebeginn,Bewegung,Weckreaktion,Rücken",
    ),
    "alice.rml": alice(AASM, alice_staging("AdultAASM", WRONG)),
    "alice_rk.rml": alice(
        '<NeuroAdultAASMStaging><Stage Type="NotScored" Start="0" /></NeuroAdultAASMStaging>'
        + alice_staging("RK", "Wake,Stage1,Stage2,Stage4,REM")
    ),
    "alice_two_rules.rml": alice(alice_staging("RK", WRONG) + AASM),
    "nsrr.xml": nsrr(
        epochs(
            "Wake|0,Stage 1 sleep|1,Stage 2 sleep|2,Stage 3 sleep|3,REM sleep|5",
            (0, 600, "Recording Start Time"),
            (200, 8, "Unsure|Unsure"),
        )
    ),
    "profusion.xml": "<CMPStudyConfig><EpochLength>15</EpochLength><SleepStages>\n"
    + "".join(f"<SleepStage>{code}</SleepStage>\n" * 2 for code in worded("0,1,2,4,5"))
    + "</SleepStages></CMPStudyConfig>\n",
    "wonambi.xml": f"<annotations><dataset><start_time>{START.isoformat()}</start_time></dataset>"
    + '<rater name="A"><stages>'
    + "".join(
        f"<epoch><epoch_start>{s}</epoch_start><epoch_end>{s + 30}</epoch_end><stage>"
        f"{word}</stage></epoch>\n"
        for s, _, word in epochs("Wake,NREM1,NREM2,NREM3,REM")
    )
    + "</stages></rater></annotations>",
    "remlogic.xml": "<EventExport><Events>"
    + "".join(
        f"<Event><Type>{word}</Type><StartTime>{clock(s, '%FT%T.%f')}</StartTime>"
        f"<StopTime>{clock(s + length, '%FT%T.%f')}</StopTime></Event>\n"
        for s, length, word in epochs(
            "SLEEP-S0,SLEEP-S1,SLEEP-S2,SLEEP-S3,SLEEP-REM", (200, 5, "AROUSAL")
        )
    )
    + "</Events></EventExport>",
    "scoringhero.json": json.dumps(
        [
            [
                {"epoch": s // 30 + 1, "start": s, "end": s + 30, "stage": v, "digit": 1}
                for s, _, v in epochs("Wake,N1,N2,N3,REM")
            ],
            [],
        ]
    ),
    "dreem.json": json.dumps(CODES, indent=2),
    "names.json": json.dumps(NAMES),
    "object.json": json.dumps(
        {"channels": ["C3"], "epoch_length": 10, "hypnogram": sorted(CODES * 3)}
    ),
    "records.json": json.dumps(
        [{"start": s, "end": end, "stage": NAMES[s // 30]} for _, s, end in RUNS]
    ),
    "visbrain.txt": "*Duration_sec\t600.0\n*Datafile\tUnspecified\n" + runs("{v}\t{end}.0\n"),
    "visbrain_titled.txt": "*Duration_sec\t600\n*Datafile\tnight.edf\nStage\tDuration\n"
    + runs("{v}\t{end}\n"),
    "visbrain_no_notes.txt": "Stage Duration\n" + runs("{v} {end}\n"),
    "visbrain_bare.txt": runs("{v}\t{end}\n"),
    "visbrain_true_durations.txt": "*Duration_sec\t600\n" + runs("{v}\t{length}\n"),
    "subject_s1.csv": "subject,stage\n" + "".join(f"S1,{code}\n" for code in CODES),
    "durations.txt": runs("{v}\t{length}\n"),
    "spanish.csv": "Época;Fase\n"
    + "".join(
        f"{at + 1};{word}\n" for at, word in enumerate(worded("Vigilia,Fase 1,Fase 2,Fase 3,MOR"))
    ),
    "dotted_date_and_time.csv": "Datum,Tijd,Stadium\n"
    + "".join(
        f"{clock(s, '%d.%m.%y,%H.%M.%S')},{word}\n"
        for s, _, word in epochs("Wakker,N1,N2,N3,REM-slaap")
    ),
    "spaced.txt": "".join(
        f"{clock(s, '%I:%M:%S %p')} {word}\n"
        for s, _, word in epochs("Wake,NREM 1,NREM 2,NREM 3,Sleep stage R")
    ),
    "clock_in_20s.txt": "".join(
        f"{clock(s)},000; {NAMES[(s + 10) // 30]}\n" for s in range(0, 590, 20)
    ),
    "names.txt": "\n".join([*NAMES, ""]),
}
