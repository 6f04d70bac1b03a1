//! No file, however mangled, makes loading or evaluation panic.

use blksight_datalog::Scratch;
use fastrand::Rng;

use crate::host::TestHost;

const PROGRAM: &str = r#"
    path ( A , B ) :- edge ( A , B ) .
    path ( A , C ) :- path ( A , B ) , path ( B , C ) , not even ( C + 0x1 ) . % é
    big ( max ( A , 0o7 ) << 2 , "{A:x}" ) :- path ( A , _ ) , ~ A < - 1 .
    out ( "{F}{N}{S}" ) :- name ( F , T ) , F != none , glob ( "**/[a-s]*" , T ) ,
        N = count : { big ( _ , U ) , upper ( U , _ ) , U < T } , S = sum D * N : { divisor ( N , D ) } .
    owned ( F , M mod 3 ) :- F = min G : { name ( G , _ ) } , M = max ( X / 2 ) : { path ( X , _ ) } .
"#;

fn mutate(rng: &mut Rng) -> Vec<u8> {
    let mut words: Vec<_> = PROGRAM.split(' ').filter(|word| !word.is_empty()).collect();
    for _ in 0..rng.usize(1..3) {
        let (at, other) = (rng.usize(..words.len()), words[rng.usize(..words.len())]);
        match rng.u8(..4) {
            0 => drop(words.remove(at)),
            1 => words.insert(at, other),
            _ => words[at] = other,
        }
    }
    let mut bytes = words.join(" ").into_bytes();
    let at = rng.usize(..bytes.len());
    match rng.u8(..8) {
        0 => bytes.truncate(at),
        1 => bytes[at] = rng.u8(..),
        _ => {}
    }
    bytes
}

#[test]
fn mutated_programs_are_refused_or_run() {
    let mut host = TestHost::new();
    host.limits.steps = 20_000;
    assert_eq!(host.run(PROGRAM).unwrap().findings.len(), 2);
    let mut scratch = Scratch::new();
    let mut finished = 0;
    for seed in 0..20_000 {
        let text = mutate(&mut Rng::with_seed(seed));
        match host.load(&text) {
            Ok(program) => finished += usize::from(host.evaluate(&program, &mut scratch).is_ok()),
            Err(error) => {
                let lines = text.split(|&byte| byte == b'\n').count();
                assert!(
                    (1..=lines).contains(&(error.line as usize)),
                    "seed {seed}: {error}"
                );
            }
        }
    }
    assert!(finished > 250, "only {finished} mutants reached the end");
}
