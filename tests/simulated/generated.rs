//! Generated trees, judged by an oracle that reads their zones. `examples/trees.rs` runs any range of seeds.

use zonecut_tests::generated::{check, check_with_policy};

#[test]
fn each_view_of_300_generated_trees_gets_its_own_local_data_blocks_and_dns64() {
    for seed in 0..300 {
        check_with_policy(seed).unwrap_or_else(|report| panic!("{report}"));
    }
}

#[test]
fn every_answer_in_300_generated_trees_is_right_and_comes_within_5_seconds() {
    (0..300)
        .try_for_each(check)
        .unwrap_or_else(|report| panic!("{report}"));
}

#[test]
fn concurrent_referrals_from_two_zones_on_one_server_do_not_revoke_each_other() {
    [5756, 8746]
        .into_iter()
        .try_for_each(check)
        .unwrap_or_else(|report| panic!("{report}"));
}

#[test]
fn the_childs_denial_of_ds_is_not_used_while_another_server_has_the_parent() {
    [13_688, 74_657]
        .into_iter()
        .try_for_each(check)
        .unwrap_or_else(|report| panic!("{report}"));
}

#[test]
fn a_slow_server_with_glue_gives_way_to_a_fast_one_without() {
    [19_617, 54_702]
        .into_iter()
        .try_for_each(check)
        .unwrap_or_else(|report| panic!("{report}"));
}

#[test]
fn a_bogus_referral_to_a_minimised_query_does_not_fail_the_question_before_all_servers_were_asked()
{
    check(65_665).unwrap_or_else(|report| panic!("{report}"));
}

#[test]
fn the_childs_denial_of_ds_is_not_used_from_a_server_that_has_lost_the_parent() {
    for seed in [2651, 4342] {
        check(seed).unwrap_or_else(|report| panic!("{report}"));
    }
}

#[test]
fn a_zone_heals_when_its_move_removes_the_parents_last_ideleg_record_and_bares_a_wildcard_cname() {
    for seed in [13_421, 14_141, 14_930, 16_307, 17_520] {
        check(seed).unwrap_or_else(|report| panic!("{report}"));
    }
}

#[test]
fn a_bogus_response_without_the_expected_referral_gives_way_to_a_sound_one() {
    for seed in [6187, 18_677] {
        check(seed).unwrap_or_else(|report| panic!("{report}"));
    }
}

#[test]
fn a_parallel_revalidation_asks_for_the_cut_itself_below_an_empty_non_terminal() {
    check(18_245).unwrap_or_else(|report| panic!("{report}"));
}

#[test]
fn proofs_that_are_broken_for_a_moment_do_not_turn_ideleg_off_for_the_siblings() {
    check(16_656).unwrap_or_else(|report| panic!("{report}"));
}
