use std::time::Duration;

use ims_runtime::directory::Directory;
use tokio::time::Instant;

use super::health::seconds;
use super::*;
use crate::spec::Health::*;
use crate::spec::{Emptying, ImsCoreSpec, Pool, PoolStatus};
use crate::test_core;

const TWO: &str = "scscf: {pools: [{name: a}, {name: b}]}";
const ONLY_B: &str = "scscf: {pools: [{name: b}]}";
const DRAIN_A: &str = "scscf: {pools: [{name: a, drain: true}, {name: b}]}";
const STEP: Duration = Duration::from_millis(50);

/// The operator's loops and an HSS, on a moved clock.
struct World {
    spec: ImsCoreSpec,
    readiness: Readiness,
    tracker: PoolTracker,
    now: Instant,
    /// Each subscriber's S-CSCF name and mandatory capability.
    users: Vec<(String, Option<u32>)>,
    error: Option<MoveError>,
    /// The cursor of each request.
    cursors: Vec<Option<String>>,
    events: Vec<&'static str>,
}

fn scscf(pool: &str) -> String {
    Pool::named(pool).scscf_name("ims.test")
}

impl World {
    /// Every pool is ready, and `a` has this many users.
    fn new(spec: &str, users: usize) -> Self {
        let (spec, now) = (test_core("core", spec).spec, Instant::now());
        let mut world = Self {
            readiness: spec.scscf.pools.iter().map(|pool| (pool.name.clone(), true)).collect(),
            spec,
            tracker: PoolTracker::resume(&[], &Directory::default(), "ims.test", now),
            now,
            users: vec![(scscf("a"), None); users],
            error: None,
            cursors: Vec::new(),
            events: Vec::new(),
        };
        world.run(100);
        world
    }

    fn run(&mut self, duration: u32) -> &mut Self {
        let end = self.now + seconds(duration);
        while self.now < end {
            let before = self.tracker.statuses();
            self.tracker.advance(&self.spec, &self.readiness, self.now);
            self.tracker.published(self.now);
            if let Some((_, batch)) = self.tracker.next_batch(&self.spec).filter(|(due, _)| *due <= self.now) {
                let outcome = self.answer(&batch);
                self.tracker.record(&batch, outcome, self.now);
            }
            self.events.extend(report::events(&before, &self.tracker.statuses()).iter().map(|it| it.reason));
            self.now += STEP;
        }
        self
    }

    fn answer(&mut self, Batch { request, .. }: &Batch) -> Result<MoveResponse, MoveError> {
        self.cursors.push(request.cursor.clone());
        self.error.clone().map_or(Ok(()), Err)?;
        assert!((1..=1000).contains(&request.limit));
        let start = request.cursor.as_ref().map_or(0, |cursor| cursor.parse().unwrap());
        let end = self.users.len().min(start + request.limit as usize);
        let mut answer = MoveResponse { moved: 0, unfit: 0, next: (end < self.users.len()).then(|| end.to_string()) };
        for (pool, need) in self.users[start..end].iter_mut().filter(|(pool, _)| *pool == request.from) {
            match request.to.iter().find(|target| need.is_none_or(|need| target.capabilities.contains(&need))) {
                Some(target) => (*pool, answer.moved) = (target.name.clone(), answer.moved + 1),
                None => answer.unfit += 1,
            }
        }
        Ok(answer)
    }

    fn ready(&mut self, pool: &str, is_ready: bool) -> &mut Self {
        self.readiness.insert(pool.into(), is_ready);
        self
    }

    fn change(&mut self, spec: &str) -> &mut Self {
        self.spec = test_core("core", spec).spec;
        self
    }

    fn restart(&mut self, stored: &[PoolStatus], directory: &str) -> &mut Self {
        self.tracker = PoolTracker::resume(stored, &directory.parse().unwrap(), "ims.test", self.now);
        self
    }

    fn a(&self) -> PoolStatus {
        self.tracker.statuses().into_iter().find(|pool| pool.name == "a").unwrap()
    }

    fn users_at(&self, pool: &str) -> usize {
        self.users.iter().filter(|(name, _)| *name == scscf(pool)).count()
    }

    fn conditions(&self) -> Vec<&'static str> {
        report::conditions(&self.tracker.statuses()).iter().filter(|it| it.holds).map(|it| it.reason).collect()
    }

    fn holds_a(&self) -> bool {
        is_retained("a", &self.spec, Some(&self.tracker.statuses()))
    }
}

#[test]
fn a_pool_fails_after_the_grace_period_and_is_emptied_at_the_set_rate() {
    let mut world = World::new(TWO, 2000);
    assert_eq!(world.ready("a", false).run(30).a().health, Unready);
    assert!(world.tracker.is_timing());
    assert_eq!((world.run(2).a().health, world.users_at("b")), (Failed, 0), "the directory has yet to spread");
    assert_eq!(world.run(5).users_at("b"), 1000);
    assert_eq!(world.conditions(), ["MovingUsers"]);
    assert_eq!(world.run(6).a().emptying, Some(Emptying { moved: 2000, done: true, ..Emptying::default() }));
    assert_eq!((world.conditions(), world.events.clone()), (vec![], vec!["PoolFailed", "PoolEmptied"]));
    assert_eq!(world.run(120).cursors.len(), 20, "one pass that moves, and one that finds nobody");
}

#[test]
fn two_pools_take_turns_and_share_the_rate() {
    let mut world = World::new("scscf: {pools: [{name: a}, {name: b}, {name: c}]}", 5000);
    world.users.iter_mut().step_by(2).for_each(|(pool, _)| *pool = scscf("c"));
    world.change(ONLY_B).run(12);
    assert_eq!(world.users_at("b"), 2000);
    assert!(world.users_at("a").abs_diff(world.users_at("c")) <= 200, "one is more than a batch ahead");
}

#[test]
fn a_first_start_and_short_gaps_are_no_failure() {
    let mut world = World::new(ONLY_B, 10);
    assert_eq!(world.change(TWO).ready("a", false).run(120).a().health, Starting);
    for _ in 0..5 {
        world.ready("a", true).run(1).ready("a", false).run(29);
    }
    assert!(world.events.is_empty() && world.cursors.is_empty());
}

#[test]
fn a_deleted_service_is_no_failure() {
    let mut world = World::new(TWO, 10);
    world.readiness.remove("a");
    assert_eq!(world.run(120).a().health, Ready);
}

#[test]
fn a_failed_pool_is_taken_back_once_it_has_stayed_ready_and_gets_no_user_back() {
    let mut world = World::new(TWO, 10);
    world.ready("a", false).run(40);
    for _ in 0..5 {
        assert_eq!(world.ready("a", true).run(59).a().health, Returning);
        assert_eq!(world.ready("a", false).run(1).a().health, Failed);
    }
    assert_eq!((world.ready("a", true).run(61).a().health, world.a().emptying), (Ready, None));
    assert_eq!(world.run(120).users_at("a"), 0);
    assert_eq!(world.events, ["PoolFailed", "PoolEmptied", "PoolRestored"]);
}

#[test]
fn a_failed_pool_is_not_taken_back_before_it_is_empty() {
    let mut world = World::new(&format!("{TWO}\nrestoration: {{movesPerSecond: 1}}"), 200);
    assert_eq!(world.ready("a", false).run(31).ready("a", true).run(190).a().health, Returning);
    assert_eq!((world.run(30).a().health, world.users_at("a")), (Ready, 0));
}

#[test]
fn with_no_other_pool_nothing_is_marked_or_moved() {
    for spec in ["scscf: {pools: [{name: a}]}", "scscf: {pools: [{name: a}, {name: b, weight: 0}]}"] {
        let mut world = World::new(spec, 10);
        assert_eq!((world.ready("a", false).run(120).a().health, world.conditions()), (Down, vec!["UsersCannotMove"]));
        assert_eq!((world.ready("a", true).run(1).a().health, world.conditions()), (Ready, vec![]));
        assert_eq!((world.cursors.len(), world.events), (0, vec!["NoFitPool"]));
    }
}

#[test]
fn after_an_outage_of_all_pools_each_has_a_grace_period_to_come_back() {
    for outage in [29, 120] {
        let mut world = World::new(TWO, 10);
        world.ready("a", false).ready("b", false).run(outage);
        assert_eq!(world.ready("b", true).run(29).a().health, Unready);
        assert_eq!(world.run(2).a().health, Failed);
    }
}

#[test]
fn a_failed_pool_serves_at_once_if_its_users_fit_nowhere_else() {
    let mut world = World::new(TWO, 10);
    world.users[3].1 = Some(7);
    world.ready("a", false).run(300);
    assert_eq!((world.a().unfit(), world.users_at("a")), (1, 1));
    assert_eq!(world.conditions(), ["MovingUsers", "UsersCannotMove"]);
    assert!(world.cursors.len() <= 11, "it counts again only now and then");
    assert_eq!((world.ready("a", true).run(1).a().health, world.conditions()), (Ready, vec![]));
    assert_eq!(world.events, ["PoolFailed", "NoFitPool", "PoolRestored"]);
}

#[test]
fn a_failed_pool_serves_at_once_if_it_is_the_last() {
    let mut world = World::new(TWO, 10);
    assert_eq!(world.ready("a", false).run(40).ready("a", true).run(1).a().health, Returning);
    assert_eq!(world.ready("b", false).run(1).a().health, Ready);
}

#[test]
fn without_restoration_no_pool_is_marked() {
    let mut world = World::new(&format!("{TWO}\nrestoration: {{enabled: false}}"), 10);
    assert_eq!((world.ready("a", false).run(120).a().health, world.users_at("a")), (Unready, 10));
}

#[test]
fn a_removed_pool_is_held_until_it_is_empty_and_forgotten_with_its_service() {
    let mut world = World::new(TWO, 1000);
    assert!(!is_retained("a", &world.spec, None), "what a wanted pool no longer needs is pruned");
    assert!(is_retained("a", &world.change(ONLY_B).spec, None));
    assert!(world.run(6).holds_a() && world.users_at("a") > 0);
    assert!(!world.run(3).holds_a() && world.users_at("a") == 0);
    world.readiness.remove("a");
    assert_eq!(world.run(1).tracker.statuses().len(), 1);
    assert_eq!(world.events, ["PoolDraining", "PoolEmptied"]);
}

#[test]
fn a_pool_that_was_removed_while_no_operator_ran_is_found_by_its_service() {
    let mut world = World::new(TWO, 10);
    assert!(world.restart(&[], "{}").change(ONLY_B).run(1).holds_a());
    assert_eq!(world.run(3).users_at("b"), 10);
}

#[test]
fn a_removed_pool_keeps_users_who_fit_nowhere_until_a_pool_fits() {
    let mut world = World::new(TWO, 10);
    world.users[3].1 = Some(7);
    assert!(world.change(ONLY_B).run(305).holds_a());
    assert_eq!((world.a().health, world.users_at("a")), (Ready, 1));
    assert!(!world.change("scscf: {pools: [{name: b, capabilities: [7]}]}").run(3).holds_a());
    assert_eq!(world.users_at("b"), 10);
}

#[test]
fn a_user_who_arrives_behind_the_cursor_is_found_by_another_pass() {
    let mut world = World::new(TWO, 1000);
    world.change(ONLY_B).run(5).users[0].0 = scscf("a");
    assert_eq!((world.run(10).a().emptying.unwrap().moved, world.users_at("a")), (1001, 0));
}

#[test]
fn a_drained_pool_stops_once_it_is_empty_and_starts_anew_when_it_is_wanted() {
    let replicas =
        |world: &World| effective_spec(&world.spec, &world.tracker.statuses()).scscf.pools[0].workload.replicas;
    let mut world = World::new(TWO, 1000);
    assert_eq!(replicas(world.change(DRAIN_A).run(6)), None);
    assert_eq!((replicas(world.run(3)), world.users_at("a")), (Some(0), 0));
    assert_eq!(world.ready("a", false).run(120).a().health, Stopped);
    assert_eq!(replicas(world.change(TWO)), None);
    assert_eq!((world.run(120).a().health, world.a().emptying), (Starting, None));
    assert_eq!(world.events, ["PoolDraining", "PoolEmptied"]);
}

#[test]
fn a_drain_can_be_called_off() {
    let mut world = World::new(TWO, 1000);
    assert_eq!(world.change(DRAIN_A).run(4).change(TWO).run(120).users_at("a"), 600);
}

#[test]
fn the_next_leader_goes_on_from_the_cursor() {
    let mut world = World::new(TWO, 1000);
    let stored = world.change(ONLY_B).run(4).tracker.statuses();
    world.cursors.clear();
    world.restart(&stored, "scscf: [{name: 'sip:a.scscf.ims.test', weight: 0}]").run(10);
    assert_eq!(world.cursors[0].as_deref(), Some("400"));
    assert_eq!((world.a().emptying.unwrap().moved, world.a().health), (1000, Stopped));
}

#[test]
fn the_next_leader_believes_the_directory_over_a_status_that_lags() {
    let mut world = World::new(TWO, 10);
    let (serving, failed) = (world.tracker.statuses(), world.ready("a", false).run(40).tracker.statuses());
    world.ready("a", true);
    let marked = "scscf: [{name: 'sip:a.scscf.ims.test', failed: true}]";
    assert_eq!(world.restart(&serving, marked).run(1).a().health, Returning);
    world.restart(&failed, "scscf: [{name: 'sip:a.scscf.ims.test'}]").run(1);
    assert_eq!((world.a().health, world.a().emptying), (Ready, None));
}

#[test]
fn nobody_moves_before_the_directory_is_published() {
    let mut world = World::new(TWO, 10);
    world.change(ONLY_B);
    world.tracker.advance(&world.spec, &world.readiness, world.now);
    assert!(world.tracker.next_batch(&world.spec).is_none());
}

#[test]
fn the_answer_to_an_abandoned_pass_ends_nothing() {
    let mut world = World::new(TWO, 10);
    let (_, batch) = world.change(DRAIN_A).run(1).tracker.next_batch(&test_core("core", DRAIN_A).spec).unwrap();
    let now = world.change(TWO).run(1).change(DRAIN_A).run(1).now;
    world.tracker.record(&batch, Ok(MoveResponse { moved: 0, unfit: 0, next: None }), now);
    assert!(world.a().is_emptying());
}

#[test]
fn a_failing_hss_is_reported_and_asked_again_and_a_refused_cursor_is_dropped() {
    for (is_refusal, resumed_at) in [(false, Some("400")), (true, None)] {
        let mut world = World::new(TWO, 1000);
        world.change(ONLY_B).run(4).error = Some(MoveError { cause: "no".into(), is_refusal });
        world.cursors.clear();
        assert!(world.run(60).holds_a());
        assert_eq!((world.conditions(), world.cursors.len()), (vec!["HssUnavailable"], 60));
        assert_eq!(world.cursors[59].as_deref(), resumed_at);
        world.error = None;
        assert!(!world.run(10).holds_a() && world.conditions().is_empty());
        assert_eq!(world.events, ["PoolDraining", "HssUnavailable", "PoolEmptied"]);
    }
}
