//! A schema and a host for all the tests.

use blksight_datalog::{
    EvalError, Host, Limits, LoadError, Program, RelationId, Results, Rows, Schema, Scratch,
    Source, Type, Value,
};

pub(crate) struct TestHost {
    pub(crate) schema: Schema,
    /// `edge(int, int)`, an input that gives `edges`.
    pub(crate) edge: RelationId,
    /// `name(file, text)`, an input.
    pub(crate) name: RelationId,
    /// `divisor(+int, int)`, which fails for a negative number.
    pub(crate) divisor: RelationId,
    /// `upper(+text, text)`.
    upper: RelationId,
    /// `even(+int)`.
    even: RelationId,
    /// `owned(file, int)`, an output.
    pub(crate) owned: RelationId,
    pub(crate) edges: Vec<(i64, i64)>,
    pub(crate) limits: Limits,
    /// The answer of `is_at_hand` for every relation.
    pub(crate) is_at_hand: bool,
    pub(crate) asked: Vec<(RelationId, Vec<i128>)>,
    pub(crate) formatted: usize,
}

impl TestHost {
    pub(crate) fn new() -> Self {
        let mut schema = Schema::new();
        let file = schema.opaque("file");
        schema.constant("none", file, Value::Opaque(0));
        schema.constant("setuid", Type::Int, 0o4000.into());
        schema.output("out", &[Type::Text]);
        Self {
            edge: schema.input("edge", &[Type::Int, Type::Int]),
            name: schema.input("name", &[file, Type::Text]),
            divisor: schema.on_demand("divisor", 1, &[Type::Int, Type::Int]),
            upper: schema.on_demand("upper", 1, &[Type::Text, Type::Text]),
            even: schema.on_demand("even", 1, &[Type::Int]),
            owned: schema.output("owned", &[file, Type::Int]),
            schema,
            edges: vec![(1, 2), (2, 3), (3, 4), (1, 3), (1, 2)],
            limits: Limits::default(),
            is_at_hand: false,
            asked: Vec::new(),
            formatted: 0,
        }
    }

    pub(crate) fn load(&self, text: &(impl AsRef<[u8]> + ?Sized)) -> Result<Program, LoadError> {
        Program::load(&self.schema, &[Source::new("test.dl", text)])
    }

    pub(crate) fn evaluate(
        &mut self,
        program: &Program,
        scratch: &mut Scratch,
    ) -> Result<Results, EvalError<String>> {
        let limits = self.limits;
        program.evaluate(scratch, self, limits)
    }

    pub(crate) fn run(&mut self, text: &str) -> Result<Results, EvalError<String>> {
        let program = self.load(text).unwrap_or_else(|error| panic!("{error}"));
        self.evaluate(&program, &mut Scratch::new())
    }
}

impl Host for TestHost {
    type Error = String;

    fn rows(
        &mut self,
        relation: RelationId,
        key: &[Value<'_>],
        rows: &mut Rows<'_>,
    ) -> Result<(), String> {
        self.asked
            .push((relation, key.iter().filter_map(Value::as_int).collect()));
        match key {
            [] if relation == self.edge => self
                .edges
                .iter()
                .for_each(|&(a, b)| rows.push(&[a.into(), b.into()])),
            [] if relation == self.name => {
                for (file, name) in [(0, "nothing"), (u128::MAX, "last"), (7, "seven")] {
                    rows.push(&[Value::Opaque(file), name.into()]);
                }
            }
            &[Value::Int(n)] if relation == self.divisor => {
                rows.charge(u64::try_from(n).map_err(|_| format!("{n} is out of range"))?);
                if !rows.is_exhausted() {
                    (1..=n)
                        .filter(|d| n % d == 0)
                        .for_each(|d| rows.push(&[d.into()]));
                }
            }
            &[Value::Int(n)] if relation == self.even => {
                if n % 2 == 0 {
                    rows.push(&[]);
                }
            }
            [Value::Text(text)] if relation == self.upper => {
                rows.push(&[text.to_uppercase().into()])
            }
            _ => panic!("asked for {relation:?} with {key:?}"),
        }
        Ok(())
    }

    fn is_at_hand(&self, _: RelationId) -> bool {
        self.is_at_hand
    }

    fn format(&mut self, _: Type, payload: u128, out: &mut String) -> Result<(), String> {
        self.formatted += 1;
        out.push_str(&format!("#{}", payload % 1000));
        Ok(())
    }
}

/// The first column of every kept row, sorted.
pub(crate) fn lines(results: &Results) -> Vec<String> {
    let rows = results.findings.iter().flat_map(|finding| &finding.rows);
    let mut lines: Vec<_> = rows
        .map(|row| row[0].as_text().unwrap().to_owned())
        .collect();
    lines.sort();
    lines
}

/// Asserts the rows of `out`, joined by spaces.
#[track_caller]
pub(crate) fn assert_output(program: &str, expected: &str) {
    assert_eq!(
        lines(&TestHost::new().run(program).unwrap()).join(" "),
        expected,
        "{program}"
    );
}
