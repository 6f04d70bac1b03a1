//! What programs mean. `edge` holds 1-2, 2-3, 3-4 and 1-3.

use std::fmt::Write;

use crate::host::assert_output;

#[test]
fn facts_and_joins_give_sets() {
    assert_output(r#"out("a")."#, "a");
    assert_output(r#"out("{A}{C}") :- edge(A, B), edge(B, C)."#, "13 14 24");
    assert_output(r#"out("{A}") :- edge(A, _)."#, "1 2 3");
    assert_output(r#"p(1, 1). p(2, 3). out("{A}") :- p(A, A)."#, "1");
    assert_output(
        r#"on. off() :- edge(9, _). out("yes") :- on, not off."#,
        "yes",
    );
}

#[test]
fn recursion_reaches_a_fixed_point() {
    assert_output(
        r#"p(A, B) :- edge(A, B). p(A, C) :- p(A, B), p(B, C). out("{A}{B}") :- p(A, B)."#,
        "12 13 14 23 24 34",
    );
    assert_output(
        r#"e(0). o(N + 1) :- e(N), N < 6. e(N + 1) :- o(N). out("{N}") :- o(N)."#,
        "1 3 5",
    );
}

#[test]
fn recursion_can_pause_for_a_relation_that_it_needs_late() {
    assert_output(
        r#"jump(3, 7). n(0). n(N + 1) :- n(N), N < 3. n(M) :- n(N), N > 2, jump(N, M). out("{N}") :- n(N)."#,
        "0 1 2 3 7",
    );
}

#[test]
fn goals_wait_for_their_variables() {
    assert_output(
        r#"out("{Z}") :- Z = Y + 1, not edge(Y, _), Y > 3, edge(_, Y)."#,
        "5",
    );
    assert_output(r#"out("{D}") :- divisor(N, D), 4 = N."#, "1 2 4");
    assert_output(r#"out("{A}") :- edge(A, A + 2)."#, "1");
}

#[test]
fn arithmetic_is_exact() {
    for (expr, value) in [
        ("1 + 2 * 3 - 4 - 1", "2"),
        ("-7 / 2", "-3"),
        ("-7 mod 4", "-3"),
        ("1 | 6 ^ 3 & 1 << 1", "5"),
        ("0xffff_ffff_ffff_ffff + 1", "18446744073709551616"),
        ("-9223372036854775808 - 1", "-9223372036854775809"),
        ("0o777 & ~0o22", "493"),
        ("256 >> 4 + 1000", "0"),
        ("min(3, 2) * max(3, (2))", "6"),
        ("setuid", "2048"),
    ] {
        assert_output(&format!(r#"out("{{X}}") :- X = {expr}."#), value);
    }
}

#[test]
fn arithmetic_without_a_result_fails_only_its_instance() {
    for expr in [
        "1 / 0",
        "1 mod 0",
        "1 << 127",
        "-1 << 128",
        "1 << -1",
        "1 >> -1",
        "(1 << 126) * 2",
        "(-1 << 127) / -1",
    ] {
        assert_output(&format!(r#"out("{{X}}") :- X = {expr}."#), "");
    }
    assert_output(r#"out("{X}") :- edge(A, _), X = 6 / (A - 1)."#, "3 6");
    assert_output(r#"out("{S}") :- S = sum 1 << 126 : { edge(_, _) }."#, "");
}

#[test]
fn each_type_has_its_order() {
    assert_output(
        r#"out(N) :- name(_, N), N < "o", N >= "last"."#,
        "last nothing",
    );
    assert_output(r#"out(N) :- name(F, N), name(G, "seven"), F > G."#, "last");
    assert_output(r#"out(N) :- name(F, N), none != F."#, "last seven");
    assert_output(r#"out(min("b", "a"))."#, "a");
}

#[test]
fn aggregates_range_over_distinct_bindings() {
    assert_output(
        r#"out("{A}:{N}") :- edge(A, _), N = count : { edge(A, _) }."#,
        "1:2 2:1 3:1",
    );
    assert_output(r#"out("{S}") :- S = sum A : { edge(A, _) }."#, "7");
    assert_output(
        r#"out("{L}{H}") :- L = min (B + 1) : { edge(_, B) }, H = max B : { edge(_, B) }."#,
        "34",
    );
    assert_output(r#"out(M) :- M = max N : { name(_, N) }."#, "seven");
    assert_output(
        r#"out("{A}") :- 2 = count : { edge(A, _) }, edge(A, _)."#,
        "1",
    );
    assert_output(
        r#"out("{M}") :- M = max N : { edge(A, _), N = count : { edge(A, _) } }."#,
        "2",
    );
}

#[test]
fn only_count_and_sum_are_defined_for_an_empty_group() {
    assert_output(
        r#"out("{N}{S}") :- N = count : { edge(9, _) }, S = sum B : { edge(9, B) }."#,
        "00",
    );
    assert_output(r#"out("{M}") :- M = min B : { edge(9, B) }."#, "");
}

#[test]
fn templates_print_every_type() {
    assert_output(
        r#"out("{F}={N},{{{X:x}}},{Y:o}\"") :- name(F, N), N = "seven", X = 255, Y = -8."#,
        "#7=seven,{ff},-10\"",
    );
    assert_output(
        r#"p("{A}ven") :- A = "se". out("{F}") :- p(N), name(F, N)."#,
        "#7",
    );
}

#[test]
fn on_demand_relations_take_text_and_can_be_tests() {
    assert_output(r#"out(U) :- name(none, N), upper(N, U)."#, "NOTHING");
    assert_output(r#"out("{B}") :- edge(_, B), not even(B)."#, "3");
}

#[test]
fn globs_respect_directories() {
    for (pattern, text, matches) in [
        ("/etc/*", "/etc/passwd", true),
        ("/etc/*", "/etc/ssh/config", false),
        ("/etc/**", "/etc/ssh/config", true),
        ("/a/**/b", "/a/b", true),
        ("/a/**/b", "/a/x/y/b", true),
        ("/a/**/b", "/a/xb", false),
        ("?.[a-c]", "é.b", true),
        ("[!a-c]", "b", false),
        ("[*][", "*[", true),
        ("a?b", "a/b", false),
        ("", "", true),
    ] {
        let goal = format!(r#"glob("{pattern}", "{text}")"#);
        assert_output(
            &format!(r#"out("true") :- {goal}. out("false") :- not {goal}."#),
            &matches.to_string(),
        );
    }
}

#[test]
fn files_from_any_editor_load() {
    assert_output(
        "\u{feff}% “note”\r\nout(\"a\") :-\r\n\tedge(1, 2). % no newline",
        "a",
    );
    assert_output("", "");
}

#[test]
fn long_chain_of_relations_needs_no_stack() {
    let mut program = r#"out("{X}") :- p0(X). p20000(1)."#.to_owned();
    (0..20_000).for_each(|n| writeln!(program, "p{n}(X) :- p{}(X).", n + 1).unwrap());
    assert_output(&program, "1");
}

#[test]
fn largest_rule_fits_the_stack() {
    let goals: String = (0..62).map(|n| format!("p(X{n}, X{}), ", n + 1)).collect();
    let sum = format!(
        "{}X0{}{}",
        "(".repeat(30),
        " + X62".repeat(256),
        ")".repeat(30)
    );
    assert_output(
        &format!(r#"p(1, 1). out("{{S}}") :- {goals} S = {sum}."#),
        "257",
    );
}
