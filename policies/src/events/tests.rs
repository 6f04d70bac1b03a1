use std::io::{self, Read, Write};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;

use serde_json::Value;

use super::{EventStream, Queue, WhenFull};

/// An output that asks the test what to do with each write: take so many bytes, or fail.
struct Scripted {
    asked: SyncSender<()>,
    answers: Receiver<io::Result<usize>>,
    taken: io::PipeWriter,
}

impl Write for Scripted {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let _ = self.asked.send(());
        let limit = self.answers.recv().unwrap_or(Ok(usize::MAX))?;
        self.taken.write(&bytes[..limit.min(bytes.len())])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Runs `test` against a stream with room for two events. Writes succeed once it has returned.
fn lines_of(
    test: impl FnOnce(&EventStream, &Receiver<()>, &SyncSender<io::Result<usize>>),
) -> Vec<String> {
    let ((asked, questions), (answer, answers)) = (sync_channel(0), sync_channel(8));
    let (mut output, taken) = io::pipe().unwrap();
    let scripted = Scripted {
        asked,
        answers,
        taken,
    };
    let stream = EventStream::with_queue(scripted, Queue::new(2, WhenFull::Drop)).unwrap();
    test(&stream, &questions, &answer);
    drop((questions, answer));
    drop(stream);
    let mut text = String::new();
    output.read_to_string(&mut text).unwrap();
    let brief = |line| match serde_json::from_str::<Value>(line) {
        Ok(event) => format!(
            "{} {} {} {}",
            event["seq"], event["disk"], event["event"], event["count"]
        )
        .replace('"', ""),
        Err(_) => line.to_owned(),
    };
    text.lines().map(brief).collect()
}

#[test]
fn a_stalled_reader_loses_events_and_is_told_how_many_of_each_disk() {
    let lines = lines_of(|stream, questions, _| {
        let (a, b) = (stream.disk("a"), stream.disk("b"));
        a.connected();
        questions.recv().unwrap();
        (0..5).for_each(|_| a.disconnected());
        b.connected();
    });
    let expected = [
        "1 a disk.connect null",
        "2 a disk.disconnect null",
        "3 a disk.disconnect null",
        "4 a events.dropped 3",
        "5 b events.dropped 1",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn an_output_that_recovers_gets_whole_lines_and_a_report_of_the_gap() {
    let lines = lines_of(|stream, questions, answer| {
        let disk = stream.disk("a");
        disk.connected();
        for reply in [Ok(4), Err(io::ErrorKind::StorageFull.into())] {
            questions.recv().unwrap();
            answer.send(reply).unwrap();
        }
        disk.disconnected();
    });
    assert_eq!(
        lines,
        ["{\"v\"", "1 a events.dropped 1", "2 a disk.disconnect null"]
    );
}

#[test]
fn a_stream_that_waits_loses_nothing() {
    let (output, input) = io::pipe().unwrap();
    let reader = thread::spawn(move || io::read_to_string(output).unwrap());
    let stream = EventStream::with_queue(input, Queue::new(2, WhenFull::Wait)).unwrap();
    (0..5000).for_each(|_| stream.disk("a").connected());
    drop(stream);
    assert_eq!(reader.join().unwrap().matches("disk.connect").count(), 5000);
}
