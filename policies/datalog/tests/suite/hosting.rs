//! What a host can rely on.

use blksight_datalog::{Cause, Program, Scratch, Source, Type, Value};

use crate::host::{TestHost, lines};

#[test]
fn host_is_asked_once_and_only_when_needed() {
    let mut host = TestHost::new();
    let program = r#"
        unused(N) :- name(_, N).
        unreached(N) :- name(_, N).
        out(N) :- edge(9, _), unreached(N).
        out("{D}") :- edge(_, B), divisor(B, D).
        out("{B}") :- edge(_, B), not divisor(B, 2)."#;
    assert_eq!(
        lines(&host.run(program).unwrap()),
        ["1", "2", "3", "3", "4"]
    );
    let divisor = |n| (host.divisor, vec![n]);
    assert_eq!(
        host.asked,
        [(host.edge, vec![]), divisor(2), divisor(3), divisor(4)]
    );
}

#[test]
fn cheap_relations_are_not_cached() {
    let mut host = TestHost::new();
    host.edges = (1..100).map(|n| (n, 0)).collect();
    (host.is_at_hand, host.limits.derived_rows) = (true, 0);
    let program = r#"out("{A}") :- edge(A, _), divisor(A, D), D > 40, divisor(D, 49)."#;
    assert_eq!(lines(&host.run(program).unwrap()), ["49", "98"]);
}

#[test]
fn sources_share_only_outputs() {
    let mut host = TestHost::new();
    let sources = [
        Source::new("a.dl", "own(5).\nowned(none, A + B) :- edge(A, 2), own(B)."),
        Source::new(
            "b.dl",
            "own(\"last\").\nout(\"x\").\nowned(F, A) :-\n edge(A, 2), own(N), name(F, N).",
        ),
    ];
    let program = Program::load(&host.schema, &sources).unwrap();
    let results = host.evaluate(&program, &mut Scratch::new()).unwrap();
    let found: Vec<_> = results
        .of(host.owned)
        .map(|finding| (finding.rule.to_string(), finding.rows.concat()))
        .collect();
    assert_eq!(
        found,
        [
            ("a.dl:2".to_owned(), vec![Value::Opaque(0), 6.into()]),
            (
                "b.dl:3".to_owned(),
                vec![Value::Opaque(u128::MAX), 1.into()]
            ),
        ]
    );
}

#[test]
fn excess_rows_are_counted_and_hide_no_other_rule() {
    let mut host = TestHost::new();
    host.edges = (0..70_000).map(|n| (n, 0)).collect();
    (host.limits.rows_per_rule, host.limits.derived_rows) = (2, 10);
    let results = host
        .run(r#"out("{F} {A}") :- edge(A, _), name(F, "seven"). out("other")."#)
        .unwrap();
    assert_eq!(lines(&results), ["#7 0", "#7 1", "other"]);
    assert_eq!(
        (
            results.findings[0].omitted,
            results.findings[1].omitted,
            host.formatted
        ),
        (69_998, 0, 2)
    );
}

#[test]
fn limits_name_the_running_rule_and_keep_earlier_findings() {
    let endless = "out(\"first\").\nn(0).\nn(N + 1) :- n(N).\nout(\"{N}\") :- n(N).";
    let mut host = TestHost::new();
    host.limits.derived_rows = 1000;
    let error = host.run(endless).unwrap_err();
    assert_eq!(
        error.to_string(),
        "the rule at test.dl:3 did not finish: the limit of 1000 derived rows was reached"
    );
    assert_eq!(lines(&error.partial), ["first"]);

    let doubling = r#"t("a"). t("{T}{T}") :- t(T). out(T) :- t(T)."#;
    assert_eq!(
        host.run(doubling).unwrap_err().cause,
        Cause::DerivedRows(1000)
    );

    host.limits.steps = 500;
    let error = host.run(endless).unwrap_err();
    assert_eq!((error.rule.line, error.cause), (3, Cause::Steps(500)));
}

#[test]
fn host_can_charge_for_its_work() {
    let mut host = TestHost::new();
    host.limits.steps = 500;
    assert!(host.run(r#"out("a") :- divisor(400, 2)."#).unwrap().steps > 400);
    assert_eq!(
        host.run(r#"out("a") :- not divisor(600, 2)."#)
            .unwrap_err()
            .cause,
        Cause::Steps(500)
    );
}

#[test]
fn host_error_ends_the_evaluation_and_leaves_nothing_in_the_scratch() {
    let mut host = TestHost::new();
    let program = host
        .load(r#"p(D) :- edge(A, _), divisor(A, D). out("{D}") :- p(D)."#)
        .unwrap();
    let mut scratch = Scratch::new();
    host.edges = vec![(6, 0), (-1, 0)];
    assert_eq!(
        host.evaluate(&program, &mut scratch).unwrap_err().cause,
        Cause::Host("-1 is out of range".to_owned())
    );
    host.edges = vec![(5, 0)];
    assert_eq!(
        lines(&host.evaluate(&program, &mut scratch).unwrap()),
        ["1", "5"]
    );
}

#[test]
fn row_of_the_wrong_shape_is_an_error() {
    for columns in [&[Type::Int][..], &[Type::Int, Type::Text]] {
        let mut host = TestHost::new();
        host.edge = host.schema.input("odd", columns);
        let wildcards = vec!["_"; columns.len()].join(", ");
        let error = host
            .run(&format!(r#"out("a") :- odd({wildcards})."#))
            .unwrap_err();
        assert_eq!(error.cause, Cause::BadRow("odd".to_owned()));
    }
}

#[test]
fn joins_groups_and_recursion_take_linear_work() {
    let mut host = TestHost::new();
    host.edges = (0..20_000).flat_map(|n| [(n, n + 1), (-1, n)]).collect();
    host.limits.steps = 1_000_000;
    let program = r#"
        reached(0).
        reached(C) :- edge(B, C), reached(B).
        out("{N}") :- N = count : { reached(_) }.
        out("{N}") :- edge(A, B), edge(B, _), N = count : { edge(A, _) }."#;
    assert_eq!(lines(&host.run(program).unwrap()), ["1", "20000", "20001"]);
}

#[test]
fn large_table_is_searched_whether_or_not_it_ascends() {
    let program = r#"
        wanted(-1). wanted(0). wanted(3). wanted(4). wanted(19998). wanted(20000).
        out("{A}:{B}") :- wanted(A), edge(A, B)."#;
    let mut host = TestHost::new();
    host.edges = (0..10_000).map(|n| (2 * n, n)).collect();
    assert_eq!(
        lines(&host.run(program).unwrap()),
        ["0:0", "19998:9999", "4:2"]
    );
    host.edges.push((19_998, 7));
    assert_eq!(
        lines(&host.run(program).unwrap()),
        ["0:0", "19998:7", "19998:9999", "4:2"]
    );
}

#[test]
fn threads_can_share_a_program() {
    let program = TestHost::new()
        .load(r#"out("{B}") :- edge(1, B)."#)
        .unwrap();
    std::thread::scope(|scope| {
        for mut scratch in [Scratch::new(), Scratch::new()] {
            let program = &program;
            scope.spawn(move || {
                assert_eq!(
                    lines(&TestHost::new().evaluate(program, &mut scratch).unwrap()),
                    ["2", "3"]
                )
            });
        }
    });
}
