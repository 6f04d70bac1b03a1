//! What an operator is told about a faulty file.

use blksight_datalog::{Program, Source};

use crate::host::TestHost;

#[track_caller]
fn assert_load_error(text: &(impl AsRef<[u8]> + ?Sized), place: &str, cause: &str) {
    let error = TestHost::new().load(text).unwrap_err().to_string();
    assert!(
        error.starts_with(&format!("test.dl:{place}")) && error.contains(cause),
        "{error}"
    );
}

#[test]
fn syntax_errors_say_what_was_expected() {
    assert_load_error(
        "p(1).\np(2)\n\n",
        "2:5:",
        "`.` to end a fact, but found the end of the file",
    );
    assert_load_error(
        "p(X) :- edge(X, _)\r\nq(1).",
        "2:1:",
        "`.` to end the rule, but found `q`",
    );
    assert_load_error("p(X) :- edge(X, Y), X == Y.", "1:23:", "write `=`");
    assert_load_error("P(1).", "1:1:", "lower-case letter");
    assert_load_error("count(1).", "1:1:", "is a keyword");
    assert_load_error(
        "p :- 1 < count : { edge(_, _) }.",
        "1:10:",
        "must follow `=`",
    );
    assert_load_error("p(@).", "1:3:", "unexpected character '@'");
}

#[test]
fn bad_literals_are_explained() {
    assert_load_error("p(0644).", "1:3:", "0o");
    assert_load_error("p(12ab).", "1:3:", "not a number");
    assert_load_error(&format!("p({}).", "9".repeat(40)), "1:3:", "too large");
    assert_load_error("p(\"a).\n", "1:3:", "no closing quote");
    assert_load_error(r#"p("\q")."#, "1:4:", "unknown escape");
    assert_load_error(r#"p("{x}")."#, "1:4:", "{Variable}");
    assert_load_error(r#"p("}")."#, "1:4:", "`}}`");
}

#[test]
fn encodings_and_curly_quotes_are_named() {
    for text in ["\u{feff}p(1).", "p(1)."] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_load_error(
                &text.encode_utf16().flat_map(order).collect::<Vec<_>>(),
                "1:1:",
                "UTF-16",
            );
        }
    }
    assert_load_error(b"p(1).\n% caf\xe9\n", "2:6:", "not valid UTF-8");
    assert_load_error("out(“a”).", "1:5:", "curly quote");
    assert_load_error("out(\"a”).", "1:7:", "curly quote");
}

#[test]
fn unknown_names_come_with_the_nearest() {
    assert_load_error(
        "p(X) :- egde(X, _).",
        "1:9:",
        "unknown relation `egde`; did you mean `edge`?",
    );
    assert_load_error("p :- name(nome, _).", "1:11:", "did you mean `none`?");
    assert_load_error("p :- name(_, passwd).", "1:14:", "text stands in quotes");
}

#[test]
fn arity_must_match() {
    assert_load_error(
        "p(X) :- edge(X).",
        "1:9:",
        "`edge` has 2 columns, but is given 1",
    );
    assert_load_error("p(1). p(1, 2).", "1:7:", "`p` has 1 column, but is given 2");
    assert_load_error(r#"p :- glob("a")."#, "1:6:", "2 columns");
}

#[test]
fn types_must_match() {
    assert_load_error(
        "out(X) :- edge(X, _).",
        "1:5:",
        "`X` has type int, but column 1 of `out` has type text",
    );
    assert_load_error(
        "out(X) :- p(X).\np(X) :- q(X).\nq(1).",
        "3:3:",
        "column 1 of `q` has type text",
    );
    assert_load_error("p(F + 1) :- name(F, _).", "1:3:", "`F` has type file");
    assert_load_error(
        "p :- name(F, _), F = 0.",
        "1:22:",
        "compared with has type file",
    );
    assert_load_error(
        r#"out("{N:x}") :- name(_, N)."#,
        "1:7:",
        "`N` has type text",
    );
    assert_load_error(
        "p(S) :- S = sum N : { name(_, N) }.",
        "1:17:",
        "a sum has type int",
    );
}

#[test]
fn unsafe_variables_are_named() {
    assert_load_error("p(X) :- not edge(X, _).", "1:3:", "`X` is unsafe");
    assert_load_error("p(X, X).", "1:3:", "`X` is unsafe");
    assert_load_error("p(_).", "1:3:", "`_` is unsafe");
    assert_load_error("p(Y) :- Y > 1, Y = X + 1, X < 3.", "1:20:", "`X` is unsafe");
    assert_load_error(
        "p(A, N) :- N = count : { edge(A, _) }.",
        "1:3:",
        "outside the aggregate",
    );
    assert_load_error(
        "p(N) :- N = count : { X > 1, X < 5 }.",
        "1:23:",
        "`X` is unsafe",
    );
}

#[test]
fn lone_variable_is_taken_for_a_typing_mistake() {
    assert_load_error(
        "p(A) :- edge(A, Other).",
        "1:17:",
        "`Other` is used only once",
    );
    TestHost::new()
        .load("p(A) :- edge(A, _Other), not edge(_Any, A).")
        .unwrap();
}

#[test]
fn unstratifiable_rules_name_their_cycle() {
    assert_load_error(
        "a :- not b.\nb :- c.\nc :- a.",
        "1:10:",
        "through negation (a -> b -> c -> a)",
    );
    assert_load_error(
        "a(N) :- N = count : { a(_) }.",
        "1:23:",
        "through an aggregate (a -> a)",
    );
}

#[test]
fn on_demand_relation_needs_its_input() {
    assert_load_error(
        "p(N) :- divisor(N, 2).",
        "1:9:",
        "column 1 must be known, but no other goal gives `N`",
    );
    assert_load_error("p :- not divisor(_, 2).", "1:10:", "on demand");
    assert_load_error("p(A) :- divisor(A, B), divisor(B, A).", "1:9:", "on demand");
}

#[test]
fn relations_keep_their_roles() {
    assert_load_error("edge(1, 2).", "1:1:", "built in");
    assert_load_error("glob(1, 2).", "1:1:", "built in");
    assert_load_error("p(X) :- out(X).", "1:9:", "is an output");

    let schema = TestHost::new().schema;
    let sources = [
        Source::new("a.dl", "p(1)."),
        Source::new("b.dl", "q :- p(1)."),
    ];
    let error = Program::load(&schema, &sources).unwrap_err();
    assert!(error.to_string().contains("the one in a.dl is private"));
}

#[test]
fn oversized_rules_are_refused() {
    for (piece, cause) in [
        ("(", "nested"),
        ("-", "nested"),
        ("min(", "nested"),
        ("1 + ", "operators"),
    ] {
        assert_load_error(&format!("p({}1).", piece.repeat(100_000)), "1:", cause);
    }
    assert_load_error(&format!("p({}1).", "1, ".repeat(32)), "1:1:", "32 columns");
    assert_load_error(
        &format!("p :- {}", "N = count : { ".repeat(100_000)),
        "1:",
        "nested",
    );
    assert_load_error(&format!("p :- {}", "q, ".repeat(100)), "1:", "64 goals");

    let holes: String = (0..33).map(|n| format!("{{X{n}}}")).collect();
    let goals: String = (0..33).map(|n| format!("X{n} = 1, ")).collect();
    assert_load_error(
        &format!(r#"out("{holes}") :- {goals} 1 = 1."#),
        "1:1:",
        "too many variables",
    );
    assert_load_error(
        &format!(r#"p :- {goals} 1 = count : {{ name(_, "{holes}") }}."#),
        "1:",
        "too many variables",
    );
}
