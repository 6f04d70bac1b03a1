//! Recursive descent over tokens.
//!
//! Every later pass recurses over a rule's terms and goals, so the bounds here are what keeps
//! all of them within the stack.

use super::ast::{Aggregate, Arithmetic, Atom, Comparison, Fold, Goal, Rule, Term, TermKind};
use super::lexer::Token;
use crate::error::{LoadResult, Pos};
use crate::schema::MAX_COLUMNS;

const MAX_NESTING: usize = 32;
const MAX_GOALS: usize = 64;
const MAX_OPERATORS: usize = 256;

const KEYWORDS: [&str; 6] = ["not", "mod", "count", "sum", "min", "max"];

const COMPARISONS: [(&str, Comparison); 6] = [
    ("=", Comparison::Equal),
    ("!=", Comparison::Unequal),
    ("<", Comparison::Less),
    ("<=", Comparison::AtMost),
    (">", Comparison::Greater),
    (">=", Comparison::AtLeast),
];

/// The binary operators, with their precedence.
const OPERATORS: [(&str, Arithmetic, u8); 10] = [
    ("|", Arithmetic::Or, 0),
    ("^", Arithmetic::Xor, 1),
    ("&", Arithmetic::And, 2),
    ("<<", Arithmetic::ShiftLeft, 3),
    (">>", Arithmetic::ShiftRight, 3),
    ("+", Arithmetic::Add, 4),
    ("-", Arithmetic::Subtract, 4),
    ("*", Arithmetic::Multiply, 5),
    ("/", Arithmetic::Divide, 5),
    ("mod", Arithmetic::Remainder, 5),
];

pub(super) fn parse(tokens: Vec<(Pos, Token<'_>)>) -> LoadResult<Vec<Rule>> {
    let mut parser = Parser {
        tokens,
        ..Parser::default()
    };
    let mut rules = Vec::new();
    while !matches!(parser.peek(0), Token::End) {
        rules.push(parser.rule()?);
    }
    Ok(rules)
}

#[derive(Default)]
struct Parser<'a> {
    tokens: Vec<(Pos, Token<'a>)>,
    at: usize,
    nesting: usize,
    goals: usize,
    operators: usize,
}

impl<'a> Parser<'a> {
    fn peek(&self, ahead: usize) -> &Token<'a> {
        let found = self.tokens.get(self.at + ahead);
        found.map_or(&Token::End, |(_, token)| token)
    }

    fn pos(&self) -> Pos {
        self.tokens[self.at].0
    }

    fn is(&self, ahead: usize, word: &str) -> bool {
        matches!(self.peek(ahead), Token::Symbol(found) | Token::Name(found) if *found == word)
    }

    fn eat(&mut self, word: &str) -> bool {
        let found = self.is(0, word);
        self.at += usize::from(found);
        found
    }

    /// Fails at the next token.
    fn fail<T>(&self, cause: impl Into<String>) -> LoadResult<T> {
        self.pos().fail(cause)
    }

    fn unexpected<T>(&self, expected: &str) -> LoadResult<T> {
        self.fail(format!("expected {expected}, but found {}", self.peek(0)))
    }

    fn expect(&mut self, word: &str, expected: &str) -> LoadResult<()> {
        match self.eat(word) {
            true => Ok(()),
            false => self.unexpected(expected),
        }
    }

    fn nested<T>(&mut self, parse: impl FnOnce(&mut Self) -> LoadResult<T>) -> LoadResult<T> {
        if self.nesting == MAX_NESTING {
            let cause = format!("this is nested more than {MAX_NESTING} deep; split the rule");
            return self.fail(cause);
        }
        self.nesting += 1;
        let parsed = parse(self);
        self.nesting -= 1;
        parsed
    }

    fn list<T>(&mut self, item: fn(&mut Self) -> LoadResult<T>) -> LoadResult<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    fn rule(&mut self) -> LoadResult<Rule> {
        (self.goals, self.operators) = (0, 0);
        let head = self.atom()?;
        let mut body = Vec::new();
        if !self.eat(".") {
            self.expect(":-", "`:-`, or `.` to end a fact")?;
            body = self.list(Self::goal)?;
            self.expect(".", "`,` before another goal, or `.` to end the rule")?;
        }
        Ok(Rule { head, body })
    }

    fn atom(&mut self) -> LoadResult<Atom> {
        let pos = self.pos();
        let name = match self.peek(0) {
            Token::Name(name) if KEYWORDS.contains(name) => {
                return pos.fail(format!("`{name}` is a keyword and cannot name a relation"));
            }
            Token::Name(name) => (*name).to_owned(),
            _ => {
                return self.unexpected("a relation's name, which starts with a lower-case letter");
            }
        };
        self.at += 1;
        let mut args = Vec::new();
        if self.eat("(") && !self.eat(")") {
            args = self.list(Self::term)?;
            self.expect(")", "`,` or `)`")?;
        }
        if args.len() > MAX_COLUMNS {
            return pos.fail(format!("a relation can have at most {MAX_COLUMNS} columns"));
        }
        Ok(Atom { pos, name, args })
    }

    fn goal(&mut self) -> LoadResult<Goal> {
        self.goals += 1;
        if self.goals > MAX_GOALS {
            let cause = format!("a rule can have at most {MAX_GOALS} goals; split it");
            return self.fail(cause);
        }
        let negated = self.eat("not");
        if negated || self.at_atom() {
            let atom = self.atom()?;
            return Ok(Goal::Atom { atom, negated });
        }
        let left = self.term()?;
        let Some((_, comparison)) = COMPARISONS.into_iter().find(|(symbol, _)| self.eat(symbol))
        else {
            return self.unexpected("a comparison such as `=` or `<`");
        };
        match self.at_aggregate() {
            None => Ok(Goal::Compare(comparison, [left, self.term()?])),
            Some(fold) if comparison == Comparison::Equal => {
                self.nested(|parser| parser.aggregate(left, fold))
            }
            Some(_) => {
                self.fail("an aggregate must follow `=`; give it to a variable and compare that")
            }
        }
    }

    /// A name starts an atom, unless it is a function or a constant with an operator after it.
    fn at_atom(&self) -> bool {
        matches!(self.peek(0), Token::Name(name) if !matches!(*name, "min" | "max"))
            && !COMPARISONS.iter().any(|(symbol, _)| self.is(1, symbol))
            && !OPERATORS.iter().any(|(symbol, ..)| self.is(1, symbol))
    }

    fn at_aggregate(&self) -> Option<Fold> {
        let comparison = match self.peek(0) {
            Token::Name("count" | "sum") => return Some(Fold::Sum),
            Token::Name("min") => Comparison::Less,
            Token::Name("max") => Comparison::Greater,
            _ => return None,
        };
        // Only the comma distinguishes `min(A, B)` from `min (A + B) : { ... }`.
        let mut depth = 0_usize;
        for ahead in 1.. {
            match self.peek(ahead) {
                Token::Symbol("(") => depth += 1,
                Token::Symbol(",") if depth == 1 => return None,
                Token::Symbol(")") if depth > 0 => depth -= 1,
                Token::End => break,
                _ => {}
            }
            if depth == 0 {
                break;
            }
        }
        Some(Fold::Choose(comparison))
    }

    fn aggregate(&mut self, result: Term, fold: Fold) -> LoadResult<Goal> {
        let pos = self.pos();
        let target = if self.eat("count") {
            TermKind::Int(1).at(pos)
        } else {
            self.at += 1;
            self.term()?
        };
        self.expect(":", "`:` before the aggregate's goals")?;
        self.expect("{", "`{`")?;
        let body = self.list(Self::goal)?;
        self.expect("}", "`,` or `}`")?;
        Ok(Goal::Aggregate(Aggregate {
            result,
            fold,
            target,
            body,
        }))
    }

    fn term(&mut self) -> LoadResult<Term> {
        self.operation(0)
    }

    fn operation(&mut self, min_precedence: u8) -> LoadResult<Term> {
        let mut left = self.nested(Self::primary)?;
        while let Some(&(_, operator, precedence)) = OPERATORS.iter().find(|it| self.is(0, it.0))
            && precedence >= min_precedence
        {
            self.at += 1;
            self.operators += 1;
            if self.operators > MAX_OPERATORS {
                let cause = format!("a rule can have at most {MAX_OPERATORS} operators; split it");
                return self.fail(cause);
            }
            let pos = left.pos;
            let sides = Box::new([left, self.operation(precedence + 1)?]);
            left = TermKind::Arithmetic(operator, sides).at(pos);
        }
        Ok(left)
    }

    fn primary(&mut self) -> LoadResult<Term> {
        let pos = self.pos();
        let kind = match self.peek(0) {
            Token::Symbol("(") => {
                self.at += 1;
                let term = self.term()?;
                self.expect(")", "`)`")?;
                return Ok(term);
            }
            Token::Symbol("-") => return self.prefixed(0, Arithmetic::Subtract),
            Token::Symbol("~") => return self.prefixed(-1, Arithmetic::Xor),
            Token::Name("min") => return self.choice(Comparison::Less),
            Token::Name("max") => return self.choice(Comparison::Greater),
            Token::Name(name @ ("count" | "sum")) => {
                let cause = format!("an aggregate is a goal of its own, as in `N = {name} ...`");
                return pos.fail(cause);
            }
            Token::Name(name) if !KEYWORDS.contains(name) => TermKind::Constant((*name).to_owned()),
            Token::Variable(name) => TermKind::Variable((*name).to_owned()),
            Token::Int(int) => TermKind::Int(*int),
            Token::Text(pieces) => TermKind::Text(pieces.clone()),
            _ => return self.unexpected("a variable or a value"),
        };
        self.at += 1;
        Ok(kind.at(pos))
    }

    /// A prefix operator, as the binary one with `left` on its left.
    fn prefixed(&mut self, left: i128, operator: Arithmetic) -> LoadResult<Term> {
        let pos = self.pos();
        self.at += 1;
        let sides = [TermKind::Int(left).at(pos), self.nested(Self::primary)?];
        Ok(TermKind::Arithmetic(operator, Box::new(sides)).at(pos))
    }

    fn choice(&mut self, comparison: Comparison) -> LoadResult<Term> {
        let pos = self.pos();
        self.at += 1;
        self.expect("(", "`(` and two values")?;
        let first = self.term()?;
        self.expect(",", "`,` and a second value")?;
        let second = self.term()?;
        self.expect(")", "`)` after two values")?;
        Ok(TermKind::Choose(comparison, Box::new([first, second])).at(pos))
    }
}
